"""A simulated scanner with faults, and objects like real ones for it to scan.

Objects lie on a grid twice as fine as the image's, and each pixel averages two rays per axis.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import odl
from odl.applications import tomo
from scipy import ndimage
from skimage import data as pictures

import odl_nid as nid

#: Each fault that an effect stands for, with the topic of the note that must name it.
MODELLED = {
    "rings": "rings",
    "broad rings": "rings",
    "jitter": "shifts",
    "drift": "shifts",
    "flux": "flux",
    "hardening": "response",
    "scatter": "response",
    "arc": "angles",
    "uneven turning": "angles",
    "lens": "lens",
    "swelling": "motion",
}
UNMODELLED = ("metal", "lag", "posts", "stall")
STRUCTURES = ("foam", "pores", "tissue", "brick", "gravel", "wood")
_MARGIN = 8  # pixels beside the detector, from which shifted views are read


@dataclass(frozen=True)
class Case:
    seed: int
    beam: str
    arc: int
    views: int
    columns: int
    axis: float
    photons: float
    #: One of STRUCTURES, or "tube" or "cable" for an object that is centred on the axis.
    structure: str
    is_round: bool
    faults: tuple[str, ...] = ()

    @property
    def rows(self) -> int:
        return 4 if self.beam in ("stack", "cone") else 1

    @property
    def source(self) -> float | None:
        return 2.5 * self.columns if self.beam in ("fan", "cone") else None

    def generator(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose.encode()])


def draw(seed: int, faults: tuple[str, ...] = (), **fixed) -> Case:
    rng = np.random.default_rng(seed)
    beam = str(rng.choice(["parallel", "fan", "stack", "cone"], p=[0.5, 0.34, 0.08, 0.08]))
    short = 220 if beam in ("fan", "cone") else 180
    columns = int(rng.choice([256, 256, 288, 320]))
    drawn = {
        "beam": beam,
        "arc": int(rng.choice([360, short])),
        "views": int(rng.choice([300, 360, 480])),
        "columns": columns,
        "axis": (columns - 1) / 2 + rng.uniform(-8, 8),
        "photons": 10 ** rng.uniform(3.3, 4.7),
        "structure": str(rng.choice(STRUCTURES)),
        "is_round": bool(rng.random() < 0.25),
    }
    return Case(seed, **drawn | fixed, faults=faults)


def _structure(case: Case, x: np.ndarray, y: np.ndarray, depth: int) -> np.ndarray:
    rng = case.generator("structure")

    def field(width: float) -> np.ndarray:
        noise = rng.standard_normal((len(x), len(x), depth), "f")
        values = ndimage.gaussian_filter(noise, width, mode="nearest")
        return values / values.std()

    if case.structure == "foam":
        return 1.6 * (np.abs(field(8)) < 0.55)
    if case.structure == "pores":
        return (field(5) < 1) * (0.9 + 0.5 * (field(10) > 1.2))
    if case.structure == "tissue":
        return 0.9 + 0.06 * field(10) + 0.03 * field(3) + 0.3 * (field(16) > 1)
    if case.structure == "wood":
        pith = rng.uniform(-0.2, 0.2, 2)
        age = np.hypot(x - pith[0], y - pith[1]) + 0.01 * field(30)
        return 0.8 + 0.4 * (age * 12 % 1) ** 2
    picture = getattr(pictures, case.structure)().astype("f")
    return ndimage.zoom(picture / picture.mean(), len(x) / len(picture), order=1)[..., None]


@lru_cache(2)
def _object(case: Case) -> np.ndarray:
    """Return attenuation per pixel (x, y, z) on the fine grid."""
    rng, radius = case.generator("outline"), 0.85 * case.columns / 2 - 8
    places = ((np.arange(2 * case.columns) + 0.5) / 2 - case.columns / 2) / radius
    x, y = places[:, None, None], places[None, :, None]
    depth = {"stack": 2 * case.rows, "cone": 2 * case.rows + 8}.get(case.beam, 1)
    if case.structure in ("tube", "cable"):
        layers = [1.5, 0] if case.structure == "tube" else rng.uniform(0.1, 2, 4)
        radii = np.cumprod(rng.uniform(0.6, 0.9, len(layers))) / 0.9
        values = sum(step * (np.hypot(x, y) < r) for step, r in zip(np.diff([0, *layers]), radii))
    else:
        middle, turn = rng.uniform(-0.05, 0.05, 2), rng.uniform(0, np.pi)
        aspect, power = (1, 2) if case.is_round else (rng.uniform(0.6, 0.85), rng.uniform(2, 3))
        along = (x - middle[0]) * np.cos(turn) + (y - middle[1]) * np.sin(turn)
        across = (y - middle[1]) * np.cos(turn) - (x - middle[0]) * np.sin(turn)
        inside = np.abs(along) ** power + np.abs(across / aspect) ** power < 0.95**power
        values = inside * _structure(case, x, y, depth)
    values = np.broadcast_to(values, (len(x), len(x), depth))
    return (values * rng.uniform(0.5, 1) / radius).astype("f")


def _faultless(case: Case) -> Case:
    return Case(**vars(case) | {"faults": ()})


def _pins(case: Case) -> np.ndarray:
    rng, places = case.generator("metal"), np.arange(2 * case.columns) / case.columns - 1
    pins = np.zeros_like(_object(_faultless(case)))
    for x, y in rng.uniform(-0.3, 0.3, (2, 2)):
        pins[np.hypot(places[:, None] - x, places - y) < 0.03] = 25 / case.columns
    return pins * 2


def truth_of(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Return the image as files hold it, and the cells to score, which leave out metal."""

    def as_file(fine: np.ndarray) -> np.ndarray:
        first = max(fine.shape[2] // 2 - case.rows, 0)
        fine = fine[..., first : first + 2 * case.rows]
        cells = fine.reshape(case.columns, 2, case.columns, 2, case.rows, -1).mean(axis=(1, 3, 5))
        return nid.to_image(cells).squeeze()

    metal = as_file(_pins(case)) * ("metal" in case.faults)
    return as_file(_object(_faultless(case))), ~ndimage.binary_dilation(metal > 0, iterations=3)


def _true_angles(case: Case) -> np.ndarray:
    rng, angles = case.generator("angles"), np.linspace(0, case.arc, case.views, endpoint=False)
    if "arc" in case.faults:
        angles = angles * (1 + rng.choice([-1, 1]) * rng.uniform(0.005, 0.03))
    if "uneven turning" in case.faults:
        waves = np.cos(np.outer(np.linspace(0, np.pi, case.views), np.arange(2, 9)))
        errors = waves @ rng.normal(size=7)
        angles = angles + errors / np.abs(errors).max() * rng.uniform(0.5, 1.2)
    return np.deg2rad(angles)


def _fine_views(case: Case, values: np.ndarray) -> np.ndarray:
    """Return line integrals (views, rows, fine columns), with a margin at both ends."""
    half, turn = case.columns / 2, odl.nonuniform_partition(_true_angles(case))
    low = [-0.5 - case.axis - _MARGIN, -case.rows / 2]
    high = [case.columns - 0.5 - case.axis + _MARGIN, case.rows / 2]
    shape = [2 * (case.columns + 2 * _MARGIN), 2 * case.rows]
    distances = (case.source, 0) if case.source else ()
    if case.rows == 1:
        kind = tomo.FanBeamGeometry if case.source else tomo.Parallel2dGeometry
        geometry = kind(turn, odl.uniform_partition(low[0], high[0], shape[0]), *distances)
        space = odl.uniform_discr([-half] * 2, [half] * 2, values.shape[:2], dtype="float32")
        return nid.ray_transform(space, geometry)(values[..., 0]).data[:, None]
    kind = tomo.ConeBeamGeometry if case.source else tomo.Parallel3dAxisGeometry
    geometry = kind(turn, odl.uniform_partition(low, high, shape), *distances)
    ends = np.array([half, half, values.shape[2] / 4])
    space = odl.uniform_discr(-ends, ends, values.shape, dtype="float32")
    lines = nid.ray_transform(space, geometry, model="fast" if case.source else "lengths")(values)
    return lines.data.reshape(case.views, -1, case.rows, 2).mean(axis=3).swapaxes(1, 2)


def _shifts(case: Case) -> np.ndarray:
    rng, shifts = case.generator("shifts"), np.zeros(case.views)
    if "jitter" in case.faults:
        shifts += rng.normal(0, rng.uniform(0.3, 0.9), case.views)
    if "drift" in case.faults:
        drift = ndimage.gaussian_filter1d(rng.normal(size=case.views), case.views / 20)
        shifts += drift / drift.std() * rng.uniform(0.5, 1.2)
    # What would only move the object is no fault.
    angles = np.deg2rad(np.linspace(0, case.arc, case.views, endpoint=False))
    waves = np.c_[np.ones(case.views), np.cos(angles), np.sin(angles)]
    return shifts - waves @ np.linalg.lstsq(waves, shifts)[0]


def displaced(case: Case, lines: np.ndarray, fineness: int, margin: int) -> np.ndarray:
    """Return what the pixels see of ``lines`` (views, rows, columns), whose rays go astray."""
    rng, rays = case.generator("optics"), (np.arange(fineness * case.columns) + 0.5) / fineness
    seen = rays - 0.5 - case.axis - _shifts(case)[:, None]
    sizes = np.ones((case.views, 1))
    if "lens" in case.faults:
        share = seen / (case.columns / 2)
        bend = rng.choice([-1, 1]) * rng.uniform(1, 3)
        seen = seen + bend * (share**3 + rng.uniform(-0.5, 0.5) * share**2)
    if "swelling" in case.faults:
        growth = rng.choice([-1, 1]) * rng.uniform(0.005, 0.02)
        sizes += growth * np.linspace(-1, 1, case.views)[:, None]
    places = fineness * (seen / sizes + case.axis + 0.5 + margin) - 0.5
    views = [
        [ndimage.map_coordinates(row, [at], mode="nearest") / size for row in view]
        for view, at, size in zip(lines, places, sizes)
    ]
    return np.reshape(views, (case.views, -1, case.columns, fineness)).mean(axis=3)


def transmitted(case: Case, lines: np.ndarray) -> np.ndarray:
    """Return the transmission that the source and the detector make of line integrals."""
    rng, through = case.generator("detector"), np.exp(-lines)
    if "hardening" in case.faults:
        spread = rng.uniform(0.3, 0.6)
        through = (through ** (1 + spread) + through ** (1 - spread)) / 2
    if "scatter" in case.faults:
        share = rng.uniform(0.04, 0.12)
        through = (through + share) / (1 + share)
    if "flux" in case.faults:
        through = through * (1 + rng.uniform(0.003, 0.03) * rng.normal(size=(case.views, 1, 1)))
    if "rings" in case.faults:
        through = through * (1 + rng.uniform(0.002, 0.008) * rng.standard_t(3, lines.shape[1:]))
    if "broad rings" in case.faults:
        bands = ndimage.gaussian_filter(rng.normal(size=lines.shape[1:]), rng.uniform(1.5, 4))
        through = through * (1 + rng.uniform(0.004, 0.012) * bands / bands.std())
    if "lag" in case.faults:
        lag = rng.uniform(0.3, 0.7)
        for view in range(1, case.views):
            through[view] = (1 - lag) * through[view] + lag * through[view - 1]
    if "stall" in case.faults:
        first = int(rng.integers(case.views // 2))
        through[first : first + case.views // 25] = through[first]
    if "posts" in case.faults:
        angles, columns = _true_angles(case)[:, None, None], np.arange(case.columns) - case.axis
        centre = 1.5 * case.columns * np.cos(angles - rng.uniform(0, np.pi))
        chord = np.sqrt(np.maximum(1 - ((columns - centre) / (0.1 * case.columns)) ** 2, 0))
        through = through * np.exp(-rng.uniform(0.5, 2) * chord)
    return through


def counts_of(case: Case) -> np.ndarray:
    """Return counts (views, rows, columns)."""

    def lines_through(values: np.ndarray) -> np.ndarray:
        return displaced(case, _fine_views(case, values), 2, _MARGIN)

    through = transmitted(case, lines_through(_object(_faultless(case))))
    if "metal" in case.faults:
        metal = lines_through(_pins(case))
        through *= (np.exp(-2 * metal) + np.exp(-metal) + np.exp(-0.4 * metal)) / 3
    return case.generator("photons").poisson(case.photons * through).astype("f")


def load(case: Case, counts: np.ndarray, **hints) -> nid.Scan:
    if case.source:
        hints = {"source_distance": case.source, "detector_distance": 0} | hints
    flats, axes = np.full((case.rows, case.columns), case.photons), "views,rows,columns"
    return nid.load_scan(
        counts, angles=f"0:{case.arc}", flats=flats, axes=axes, pixel_size=1, **hints
    )
