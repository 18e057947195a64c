"""The part of a scan that no image explains.

Projections are redundant, so most faults leave a part outside the ray transform's range, which no
object can feign. Each view is reduced to its lowest cosine coefficients. The image is a sum of
Zernike polynomials, whose projections are known in closed form, and is integrated out under a prior
so weak that only the range matters.
"""

import math
from functools import cache

import numpy as np
from scipy import linalg, ndimage

from odl_nid._base.validate import Array
from odl_nid.estimate.sample import Sample
from odl_nid.model.effects.frame import Frame

_FOURTH = np.array([1, -4, 6, -4, 1]) / 70**0.5
_SPARE_DEGREES = 4  # Beyond those that the highest cosine reaches, since it has no sharp cut-off.
_COLUMNS_PER_COSINE, _FEWEST_COSINES = 2, 4
_WIDEST_GAP = 2  # samples that interpolation bridges
# Shares of the largest attenuation: the least error of any sample, and that of one in a wide gap.
_LEAST_ERROR, _GAP_ERROR = 2e-4, 0.1
_LEAK = 0.1  # of the attenuation at the end of the detector
_SMOOTHED, _FAINTEST = 5, 0.02  # samples, and of the deepest shadow
_ROOM = 1.02  # times the shadow's reach
_ROUNDING = 1e-12  # of the data's energy
_QUIETEST = 0.3  # of the mean variance


def ray_places(frame: Frame) -> tuple[Array, Array]:
    """Return each column's distance from the axis, and the angle of its ray to the central one."""
    columns, source = frame.columns.ravel(), abs(frame.source)
    tangents = columns * math.cos(frame.slant) / (source + columns * math.sin(frame.slant))
    distances = columns if frame.is_parallel else source * tangents / np.hypot(1, tangents)
    return distances, np.sign(frame.source) * np.arctan(tangents)


@cache
def _orders(degree: int) -> tuple[Array, Array]:
    """Return the radial and the angular order of each polynomial."""
    pairs = [(n, m) for m in range(degree + 1) for n in range(m, degree + 1, 2)]
    radial, angular = np.array(pairs).T
    return radial, angular


def _chords(places: Array, degree: int) -> Array:
    """Return √(1 − s²)·Uₙ(s), the projection of each radial order, averaged over each column."""
    edges = np.interp(np.arange(len(places) + 1) - 0.5, np.arange(len(places)), places)
    edges[[0, -1]] = 2 * places[[0, -1]] - edges[[1, -2]]
    angles, orders = np.arccos(np.clip(edges, -1, 1))[:, None], np.arange(degree + 1)
    integrals = angles * (np.sinc((orders + 2) * angles / np.pi) - np.sinc(orders * angles / np.pi))
    return np.diff(integrals, axis=0) / (2 * np.diff(edges)[:, None])


def _variances(data: Array, known: Array) -> Array:
    """Return each sample's variance, up to a factor. Sharp edges alias, and count as noise."""
    top = float(np.abs(data).max()) or 1.0
    rough = ndimage.correlate1d(data, _FOURTH, axis=1, mode="mirror") ** 2
    rough = ndimage.uniform_filter1d(rough, 9, axis=1)
    gaps = ndimage.binary_opening(~known, np.ones((1, _WIDEST_GAP + 1, 1), bool))
    floor = _QUIETEST * rough.mean() + (_LEAST_ERROR * top) ** 2
    return (rough + floor + gaps * (_GAP_ERROR * top) ** 2).mean(axis=2)


def shadow_of(data: Array) -> Array:
    """Return the first and the last column in which some view differs from the air at its ends."""
    smooth = ndimage.uniform_filter(data, (_SMOOTHED, _SMOOTHED, 1), mode="nearest")
    air = smooth[:, [0, -1]].min(axis=1, keepdims=True)
    depths = np.percentile(smooth - air, 99, axis=0).max(axis=1)
    noise = np.median(np.abs(np.diff(smooth[:, [0, -1]], axis=0))) * _SMOOTHED**0.5
    shaded = depths > _FAINTEST * depths.max() + 4 * noise
    shaded = np.flatnonzero(ndimage.binary_opening(shaded, np.ones(_SMOOTHED)))
    return shaded[[0, -1]] if shaded.size else np.array([0, len(depths) - 1])


def _radius(data: Array, lit: Array, frame: Frame) -> float:
    """Return the object's radius. Room beyond it would take up what does not add up within."""
    ends = lit[0] + shadow_of(data[:, lit[0] : lit[-1] + 1])
    distances = np.abs(ray_places(frame)[0])
    # About an offset axis, the near end of the detector lies inside the object.
    is_cut = (ends == lit[[0, -1]])[np.argmax(distances[ends])]
    if is_cut or not frame.has_air:
        return frame.radius
    return min(_ROOM * distances[ends].max() + frame.spans[0], frame.radius)


class Consistency:
    """The linear model of a sample's low frequencies, for polynomials up to ``degree``.

    Coefficients are (views, cosines, rows), scaled so that their noise is white and near 1.
    Without ``cosines``, there are as many as the degree allows. Unless the model ``sees_flux``, it
    leaves out each view's mean.
    """

    def __init__(
        self, sample: Sample, degree: int, cosines: int | None = None, sees_flux: bool = False
    ) -> None:
        frame, self.data = sample.frame, sample.filled.astype(float)
        distances, fan = ray_places(frame)
        known = sample.weights > 0
        lit = np.flatnonzero(known.any(axis=(0, 2)))
        width = lit[-1] - lit[0] + 1
        radius = _radius(self.data, lit, frame)
        # Matter near a fan's source is magnified, and so must be finer.
        zoom = 1 / max(1 - radius / abs(frame.source), 0.5)
        degrees_per_cosine = np.pi * radius * zoom / (width * frame.spans[0])
        cosines = cosines or int((degree - _SPARE_DEGREES) / degrees_per_cosine)
        cosines = min(max(min(cosines, width // _COLUMNS_PER_COSINE), _FEWEST_COSINES), width)
        degree = min(math.ceil(cosines * degrees_per_cosine) + _SPARE_DEGREES, degree)
        places = (np.arange(len(distances)) - lit[0] + 0.5) / width
        waves = np.cos(np.pi * np.outer(places, np.arange(0 if sees_flux else 1, cosines)))
        variances = _variances(self.data, known)
        # Where an end cuts through the object, detail of any fineness leaks into all the waves.
        for end in lit[[0, -1]]:
            variances[:, end] += (_LEAK * width / cosines) ** 2 * np.mean(self.data[:, end] ** 2)
        self._whiten(waves * ((places > 0) & (places < 1))[:, None], variances)

        radial, self.angular = _orders(degree)
        orders = np.arange(degree + 1)
        heights = _chords(distances / radius, degree)
        turns = np.exp(-1j * np.outer(fan, orders))
        sizes = (np.abs(self.data).max() or 1.0) * (radial + 1.0) ** -1.5
        #: Each polynomial's projection at the angle zero, as (columns, polynomials).
        self.profiles = sizes * heights[:, radial] * turns[:, self.angular]
        self.spectra = self.basis.T @ self.profiles
        self.angles = frame.angles.ravel()
        self.phases = np.exp(1j * np.outer(self.angles, orders))
        self.coefficients = self.reduced(self.data)
        self.normal = self._normal()

    def _whiten(self, cosines: Array, variances: Array) -> None:
        """Take the variance for a product of one for each column and one for each view."""
        by_column = variances.mean(axis=0)
        #: One over each view's noise.
        self.trust = np.mean(variances / by_column, axis=1) ** -0.5
        root = linalg.cholesky(cosines.T @ (by_column[:, None] * cosines), lower=True)
        self.basis = linalg.solve_triangular(root, cosines.T, lower=True).T
        self._dual = by_column[:, None] * self.basis

    def _normal(self) -> Array:
        """Return AᵀA. Its sum over views depends only on the two polynomials' angular orders."""
        weighted = self.trust[:, None] * self.phases
        pairs = np.ix_(self.angular, self.angular)
        alike = (weighted.conj().T @ weighted)[pairs] * (self.spectra.conj().T @ self.spectra)
        mirrored = (weighted.T @ weighted)[pairs] * (self.spectra.T @ self.spectra)
        total, difference = (alike + mirrored) / 2, (alike - mirrored) / 2
        return np.block([[total.real, total.imag], [total.imag.T, difference.real]])

    def factorise(self, prior: float) -> None:
        """Set the image's prior variance, relative to one that allows any object."""
        precision = self.normal.copy()
        precision.flat[:: len(precision) + 1] += 1 / prior + _ROUNDING * np.diag(precision).max()
        self.root = linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)

    def reduced(self, values: Array) -> Array:
        """Return the coefficients of samples (views, columns, rows)."""
        values = np.broadcast_to(values, self.data.shape)
        return self.trust[:, None, None] * np.tensordot(values, self.basis, (1, 0)).swapaxes(1, 2)

    def _explained(self, pulls: Array) -> Array:
        both = np.concatenate([pulls.real, pulls.imag])
        return linalg.solve_triangular(self.root, both, lower=True, check_finite=False)

    def explained(self, coefficients: Array) -> Array:
        """Return (unknowns, rows), whose squares add up to the energy that an image explains."""
        waves = np.tensordot(self.trust[:, None] * self.phases, coefficients, (0, 0))
        return self._explained(np.einsum("kj,jkr->jr", self.spectra, waves[self.angular]))

    def explained_by_view(self, coefficients: Array) -> Array:
        """Like `explained`, for each view of one row (views, cosines) alone."""
        phases = (self.trust[:, None] * self.phases)[:, self.angular]
        return self._explained((phases * (coefficients @ self.spectra)).T)

    def explained_by_mode(self, courses: Array, cosines: Array) -> Array:
        """Like `explained`, for some cosines that each follow a course (views, modes)."""
        waves = (self.trust[:, None] ** 2 * courses).T @ self.phases
        return self._explained((self.spectra[cosines] * waves[:, self.angular]).T)

    def left(self, coefficients: Array) -> float:
        """Return the energy that no image explains."""
        return float(np.sum(coefficients**2) - np.sum(self.explained(coefficients) ** 2))

    def redundancy(self) -> float:
        """Return about how many coefficients are left over, once an image is fitted."""
        noise = np.random.default_rng(0).choice([-1.0, 1.0], self.coefficients.shape)
        return max(self.left(noise), 1.0)

    def projections(self) -> tuple[Array, Array]:
        """Return the data with their low frequencies as fitted, and how those change with angle.

        Patterns that are made from them share no noise with the coefficients.
        """
        explained = self.explained(self.coefficients)
        image = linalg.solve_triangular(self.root, explained, lower=True, trans="T")
        real, imaginary = np.split(image, 2)
        starts = np.flatnonzero(np.diff(self.angular, prepend=-1))
        parts = self.profiles[..., None] * (real - 1j * imaginary)
        harmonics = np.add.reduceat(parts, starts, axis=1)
        fit = np.tensordot(self.phases, harmonics, (1, 1)).real
        turning = np.tensordot(1j * np.arange(len(starts)) * self.phases, harmonics, (1, 1)).real
        surplus = self.basis.T @ (self.data - fit)
        return self.data - self._dual @ surplus, turning

    def log_likelihood(self, prior: float) -> float:
        """Return the data's marginal likelihood at the likeliest noise, up to a constant."""
        volume = np.sum(np.log(np.diag(self.root))) + len(self.root) / 2 * math.log(prior)
        count = self.coefficients.size
        left = max(self.left(self.coefficients), _ROUNDING * np.sum(self.coefficients**2), 1e-300)
        return float(-count / 2 * math.log(left / count) - self.data.shape[2] * volume)
