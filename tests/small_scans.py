"""Random small scans with unknown geometry and faults, beside the same scans without either."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import odl
from odl.applications import tomo
from scipy import ndimage

import odl_nid as nid
from odl_nid.metrics import psnr
from odl_nid.phantoms import Ellipse, line_integrals, rasterize

# Bad samples, which are left out.
FAULTS = ("outliers", "stuck", "drifting", "rings", "dead")
# What the instrument does, with the topic of the note that must name it.
EFFECTS = {
    "rings": "rings",
    "broad": "rings",
    "sliding": "rings",
    "gains": "rings",
    "flux": "flux",
    "jitter": "shifts",
    "drift": "shifts",
    "hardening": "response",
    "scatter": "response",
    "fringes": "fringes",
}
TOPICS = dict.fromkeys(FAULTS, "repairs") | {"dead": "unusable samples"} | EFFECTS


@dataclass(frozen=True)
class Case:
    seed: int
    beam: str
    arc: float
    views: int
    columns: int
    axis: float
    reverse: bool
    tilt: float
    dose: float
    faults: tuple[str, ...]
    #: "tube", "cylinder" or "cable" for an object that is centred on the axis.
    centred: str = ""

    @property
    def rows(self) -> int:
        return 16 if self.beam in ("stack", "cone") else 1

    @property
    def source(self) -> float | None:
        return 2.2 * self.columns if self.beam in ("fan", "cone") else None

    @property
    def radius(self) -> float:
        near, far = sorted([self.axis, self.columns - 1 - self.axis])
        return 0.85 * (far if self.arc == 360 else near)


def draw(seed: int, clean: bool = False, kinds: tuple[str, ...] = tuple(TOPICS)) -> Case:
    rng = np.random.default_rng(seed)
    beam = str(rng.choice(["parallel", "fan", "stack", "cone"], p=[0.4, 0.36, 0.12, 0.12]))
    divergent, volume = beam in ("fan", "cone"), beam in ("stack", "cone")
    arc = int(rng.choice([360, 220 if divergent else 180]))
    columns = int(rng.integers(32, 41) if volume else rng.integers(48, 81))
    far = arc == 360 and not volume and rng.random() < 0.4
    axis = (columns - 1) * (0.5 + rng.uniform(-1, 1) * (0.36 if far else 0.12))
    views = int(rng.choice([30, 60, 90, 120]) * (1.5 if far else 1))
    faults = tuple(rng.choice(kinds, 0 if clean else rng.integers(3), replace=False).tolist())
    reverse, tilt = (
        divergent and rng.random() < 0.5,
        volume * (rng.random() < 0.6) * rng.uniform(-4, 4),
    )
    dose = 10 ** rng.uniform(3, 4.5)
    centred = ("tube", "cylinder", "cable")[seed // 5 % 3] if clean and seed % 5 == 0 else ""
    return Case(seed, beam, arc, views, columns, axis, reverse, tilt, dose, faults, centred)


def shapes_of(case: Case) -> list[Ellipse]:
    rng, ndim, size = np.random.default_rng([case.seed, 1]), 2 + (case.rows > 1), case.radius
    if case.centred:
        layers = {"cylinder": [1], "tube": [1, 0], "cable": rng.uniform(0.1, 2, 4)}[case.centred]
        radii = size * np.cumprod(rng.uniform(0.6, 0.9, len(layers))) / 0.9
        steps = np.diff(layers, prepend=0) * 0.6 / size
        return [Ellipse(v, np.zeros(ndim), [r, r, 50 * size][:ndim]) for v, r in zip(steps, radii)]
    body = np.array([rng.uniform(0.85, 1), rng.uniform(0.65, 0.9), 1.5])[:ndim]
    shapes = [Ellipse(0.5 / size, np.zeros(ndim), size * body, rng.uniform(0, 3))]
    for _ in range(6):
        centre, radii = rng.uniform(-0.35, 0.35, ndim), rng.uniform(0.07, 0.25, ndim)
        radii[2:] *= 2
        value = rng.choice([-0.2, 0.3, 0.6]) / size
        shapes.append(Ellipse(value, size * centre, size * radii, rng.uniform(0, 3)))
    return shapes


def lines_of(case: Case, shifts: np.ndarray, shapes: list | None = None) -> np.ndarray:
    """Return line integrals (views, rows, columns), with each view shifted along the detector.

    The stage of a reversed case turns against its angles.
    """
    angles = np.deg2rad(np.linspace(0, case.arc, case.views, endpoint=False))
    turn = odl.nonuniform_partition(-angles[::-1] if case.reverse else angles)
    # Shifted views are read off a detector that is wider and eight times as fine.
    room, fine = (4, 8) if shifts.any() else (0, 1)
    low = [-0.5 - case.axis - room, -case.rows / 2]
    high = [case.columns - 0.5 - case.axis + room, case.rows / 2]
    columns, distances = fine * (case.columns + 2 * room), (case.source, 0) if case.source else ()
    if case.rows == 1:
        kind = tomo.FanBeamGeometry if case.source else tomo.Parallel2dGeometry
        geometry = kind(turn, odl.uniform_partition(low[0], high[0], columns), *distances)
    else:
        kind = tomo.ConeBeamGeometry if case.source else tomo.Parallel3dAxisGeometry
        cos, sin = np.cos(np.deg2rad(case.tilt)), np.sin(np.deg2rad(case.tilt))
        detector = odl.uniform_partition(low, high, [columns, case.rows])
        geometry = kind(turn, detector, *distances, det_axes_init=[(cos, 0, sin), (-sin, 0, cos)])
    lines = line_integrals(shapes or shapes_of(case), geometry).reshape(case.views, columns, -1)
    lines = lines.swapaxes(1, 2)[:: -1 if case.reverse else 1]
    if not shifts.any():
        return lines
    places = fine * (room + 0.5 + np.arange(case.columns) - shifts[:, None]) - 0.5
    return np.array(
        [
            [np.interp(at, np.arange(columns), row) for row in view]
            for at, view in zip(places, lines)
        ]
    )


def shifts_of(case: Case) -> np.ndarray:
    rng, shifts = np.random.default_rng([case.seed, 4]), np.zeros(case.views)
    if "jitter" in case.faults:
        shifts += rng.normal(0, rng.uniform(0.3, 0.9), case.views)
    if "drift" in case.faults:
        shifts += ndimage.gaussian_filter1d(rng.normal(size=case.views), case.views / 20) * 2.5
    # What would only move the object is no fault.
    angles = np.deg2rad(np.linspace(0, case.arc, case.views, endpoint=False))
    waves = np.c_[np.ones(case.views), np.cos(angles), np.sin(angles)]
    return np.clip(shifts - waves @ np.linalg.lstsq(waves, shifts)[0], -3.5, 3.5)


def transmission_of(case: Case) -> np.ndarray:
    rng, lines = np.random.default_rng([case.seed, 5]), lines_of(case, shifts_of(case))
    times = np.linspace(0, 1, case.views)[:, None, None]

    def bands(width: float) -> np.ndarray:
        smooth = ndimage.gaussian_filter(rng.normal(size=lines.shape[1:]), width, mode="wrap")
        return (smooth - smooth.mean()) / smooth.std()

    through = np.exp(-lines)
    if "hardening" in case.faults:
        spread = rng.uniform(0.5, 0.8)
        through = (through ** (1 + spread) + through ** (1 - spread)) / 2
    if "fringes" in case.faults:
        waves = 2 * np.pi * np.fft.rfftfreq(2 * case.columns)
        gain = 1 + (rng.uniform(1, 1.6) * waves) ** 2 * np.exp(-((0.5 * waves) ** 2))
        mirrored = np.concatenate([through, through[..., ::-1]], axis=2)
        through = np.fft.irfft(np.fft.rfft(mirrored) * gain)[..., : case.columns].clip(0.01)
    if "scatter" in case.faults:
        through = (through + (share := rng.uniform(0.08, 0.2))) / (1 + share)
    if "flux" in case.faults:
        through = through * (1 + rng.uniform(0.01, 0.04) * rng.normal(size=times.shape))
    if "broad" in case.faults:
        through = through * (1 + rng.uniform(0.01, 0.025) * bands(1.5))
    if "sliding" in case.faults:
        through = through * (1 + rng.uniform(0.02, 0.04) * bands(1.0) * times)
    if "gains" in case.faults:
        through = through ** (1 + rng.uniform(0.02, 0.04) * bands(0.1))
    return through


def counts_of(case: Case, through: np.ndarray | None = None) -> np.ndarray:
    """Return counts (views, rows, columns)."""
    through = transmission_of(case) if through is None else through
    counts = np.random.default_rng([case.seed, 2]).poisson(case.dose * through).astype(float)
    rng, pixels = np.random.default_rng([case.seed, 3]), counts.reshape(case.views, -1)

    def some(share: float) -> np.ndarray:
        return rng.choice(pixels.shape[1], max(round(share * pixels.shape[1]), 1), replace=False)

    if "rings" in case.faults:
        hit = some(0.1)
        pixels[:, hit] *= 1 + 0.02 * rng.choice([-1, 1], len(hit))
    if "drifting" in case.faults:
        pixels[:, some(0.005)] *= np.linspace(1, rng.choice([0.75, 1.3]), case.views)[:, None]
    if "outliers" in case.faults:
        hits = rng.random(pixels.shape) < 0.002
        pixels[hits] = case.dose * rng.uniform(2, 12, hits.sum())
    for name, value in (("stuck", case.dose * rng.uniform(0.2, 3)), ("dead", 0)):
        if name in case.faults:
            pixels[:, some(0.005)] = value
    return pixels.reshape(counts.shape)


def load(case: Case, counts: np.ndarray | None = None, **hints) -> nid.Scan:
    beam = {"source_distance": case.source, "detector_distance": 0} if case.source else {}
    flats, angles = np.full((case.rows, case.columns), case.dose), f"0:{case.arc}"
    counts, axes = counts_of(case) if counts is None else counts, "views,rows,columns"
    return nid.load_scan(
        counts, angles=angles, flats=flats, axes=axes, pixel_size=1, **beam, **hints
    )


def score(case: Case, scan: nid.Scan, x, scaled: bool = False) -> float:
    """A bent response leaves the scale open, so then the best one is taken."""
    image, truth = scan.image(x), scan.image(rasterize(shapes_of(case), scan.space, 3))
    if scaled:
        image = image * np.vdot(truth, truth) / np.vdot(image, truth)
    # The mean error over the same area, whatever the size of the image.
    return psnr(image * case.radius, truth * case.radius) - 10 * np.log10(truth.size)


def solved(scan: nid.Scan, method: str, **options) -> tuple:
    """Return the image and the notes."""
    result = nid.reconstruct(scan, method=method, **options)
    return result.x, (*scan.notes, *result.notes)


def compare(case: Case, method: str) -> tuple[float, list[str], set[str]]:
    """Return the loss in dB against the faultless scan with its geometry given, the warnings, and
    the topics of the notes.
    """
    scaled = bool({"hardening", "scatter"} & set(case.faults))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x, notes = solved(scan := load(case), method)
        said = [str(each.message) for each in caught]
        known = {"center": case.axis, "tilt": case.tilt, "repair": False}
        way = "reversed" if case.reverse else "normal"
        twin = load(replace(case, faults=()), direction=way, **known)
        best = solved(twin, method, effects="none", noise="gaussian")[0]
    loss = score(case, twin, best, scaled) - score(case, scan, x, scaled)
    return loss, said, {note.topic for note in notes}
