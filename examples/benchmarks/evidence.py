"""Whether the evidence tells the truth, on porous objects whose pores are known."""

import argparse
import warnings

import numpy as np
import odl
from odl.applications import tomo
from porous import projections, spheres_in, truth_of
from scipy import ndimage

import odl_nid as nid
from odl_nid.evidence.planting import crossing


class Porous:
    """A rod of value 1 in pixels, with white noise. Every third one is a volume."""

    def __init__(self, seed: int, size: int = 192, grains: bool = True, flat: bool = False) -> None:
        rng = np.random.default_rng(seed)
        self.size, self.rows = (size // 2, 20) if seed % 3 == 0 and not flat else (size, 1)
        size, rows, views = self.size, self.rows, int(rng.choice([0.35, 0.6, 1.0]) * self.size)
        self.spheres = spheres_in(size, rows, size**2 // 100 * (1 + rows // 5), rng, least=0.8)
        self.spheres[:, 4] = np.where(grains, self.spheres[:, 4], -1)
        angles = np.linspace(0, np.pi, views, endpoint=False)
        self.exact = projections(self.spheres, size, rows, angles).swapaxes(1, 2).squeeze()
        self.noise = np.exp(rng.uniform(np.log(0.2), np.log(0.7))) * views**0.5 * (1 + (rows > 1))
        ends = np.array([size, size, rows][: self.exact.ndim]) / 2
        space = odl.uniform_discr(-ends, ends, (2 * ends).astype(int), dtype="float32")
        kind = tomo.Parallel2dGeometry if rows == 1 else tomo.Parallel3dAxisGeometry
        detector = odl.uniform_partition(-ends[1:], ends[1:], self.exact.shape[1:])
        self.operator = nid.ray_transform(space, kind(odl.nonuniform_partition(angles), detector))

    def solved(self, seed: int = 0, **options) -> nid.Reconstruction:
        noise = np.random.default_rng(seed).normal(0, self.noise, self.exact.shape)
        return nid.reconstruct(self.operator, self.exact + noise, **options)

    def smallest_pore(self, image: np.ndarray) -> float:
        """Return the diameter from which the true pores keep half their contrast."""
        pores, size, rows = self.spheres[self.spheres[:, 4] < 0], self.size, self.rows
        solid = truth_of(pores[:0], size, rows)
        missing = solid - nid.to_image(image).reshape(solid.shape)
        missing -= np.median(missing[truth_of(self.spheres, size, rows) == 1])
        curve, edges = {}, np.geomspace(1.6, 16, 9)
        for low, high in zip(edges, edges[1:]):
            if len(some := pores[(low <= 2 * pores[:, 3]) & (2 * pores[:, 3] < high)]) >= 2:
                filled = solid - truth_of(some, size, rows)
                diameter = 2 * np.average(some[:, 3], weights=some[:, 3] ** image.ndim)
                curve[diameter] = np.sum(missing * filled) / np.sum(filled**2)
        return crossing(curve, 0.5)


def pores(seeds: range) -> None:
    close = 0
    for seed in seeds:
        method = ("tv", "guided", "learned")[seed // 3 % 3]
        result = (case := Porous(seed)).solved(method=method)
        true, said = case.smallest_pore(result.x.data), nid.assess(result).smallest_pore
        least = 1.9  # Nothing is known of pores that are smaller than the smallest true ones.
        close += abs(max(said, least) / max(true, least) - 1) <= 0.2
        print(f"{seed}, {case.rows} rows, {method}: {said:.2f}, truly {true:.2f}", flush=True)
    print(f"smallest_pore is within 20% in {close} of {len(seeds)}")


def noise(seeds: range) -> None:
    for seed, method in zip(seeds, ("fbp", "tv", "guided", "learned")):
        first = (case := Porous(seed, 96, flat=True)).solved(method=method)
        images = [case.solved(k, choices=first.choices).x.data for k in range(1, 31)]
        maps = np.std(images, axis=0, ddof=1), nid.assess(first).noise_map
        true, said = (np.sqrt(ndimage.uniform_filter(each**2, 12))[20:-20, 20:-20] for each in maps)
        ratios = np.percentile(said / true, [10, 50, 90]).round(2)
        print(f"{method}: the map over the scatter, in blocks of 12²: {ratios} at 10, 50 and 90%")


def bars(seeds: range) -> None:
    held = {"levels": 0, "materials": 0}
    for seed in seeds:
        case = Porous(seed, 128, grains=False, flat=seed % 6 > 0)
        truth, solid = (truth_of(e, case.size, case.rows) for e in (case.spheres, case.spheres[:0]))
        porosity = 1 - truth.sum() / solid.sum()
        name, given = (("levels", (0, 1)), ("materials", 2))[seed // 2 % 2]
        bar = nid.assess(case.solved(method="tv", **{name: given})).fractions[0]
        held[name] += bar.low <= porosity <= bar.high
        print(f"{seed}, {name}: {np.round(bar, 4)}, truly {porosity:.4f}", flush=True)
    print(f"the bars hold the porosity in {sum(held.values())} of {len(seeds)}: {held}")


def lost(seeds: range) -> None:
    """`faults.py clean` counts the false alarms."""
    for seed in seeds[:6]:
        rng, case = np.random.default_rng(seed), Porous(seed, 128, flat=True)
        space = case.operator.domain
        grain = ndimage.gaussian_filter(rng.normal(size=space.shape), rng.uniform(1, 2))
        truth = (1 + 0.2 * grain / grain.std()) * (np.hypot(*space.meshgrid) < 58)
        case.exact, case.noise = case.operator(truth).data, case.noise / 4
        said = [
            [note.text for note in case.solved(strength=strength).notes if note.topic == "detail"]
            for strength in (1, 8)
        ]
        print(f"{seed}: by default {said[0]}, and at strength 8 {said[1]}", flush=True)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (pores, noise, bars, lost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 130], metavar=("FIRST", "STOP"))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in args.parts:
        parts[part](range(*args.seeds))
