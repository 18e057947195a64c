"""The series that adapts to a scan, beside the default of another version.

Run it with that version first on the path and ``--label peer``, and then with this one. Both runs
keep their scores in ``--scores``.
"""

import argparse
import json
import os
import time
import warnings
from functools import cache, partial
from pathlib import Path

import h5py
import numpy as np
import odl
import porous
import tifffile
from odl.applications import tomo
from scanner import Case, _structure
from scipy import fft, ndimage
from skimage.metrics import structural_similarity

import odl_nid as nid
from odl_nid.metrics import psnr

FOLDER = Path(os.environ.get("ODL_NID_DATA", "."))
SLICES = ("foam", "pores", "tissue", "brick", "gravel", "wood", "fibres")
VOLUMES = ("foam", "pores", "tissue", "fibres", "wood")


def structure(name, seed, size, depth):
    """Return an object on a grid twice as fine as its image."""
    places, rng = (np.arange(2 * size) + 0.5) / size - 1, np.random.default_rng(seed)
    x, y = places[:, None, None], places[None, :, None]
    if name == "fibres":
        noise = ndimage.gaussian_filter(
            rng.standard_normal((2 * size, 2 * size, depth)), (4, 4, 16)
        )
        values = 0.4 + (noise > 0.6 * noise.std())
    else:
        values = _structure(Case(seed, "parallel", 180, 0, size, 0, 0, name, False), x, y, depth)
    values = values * (np.hypot(x / 0.92, y / 0.8) < 1)
    return np.broadcast_to(values, (2 * size, 2 * size, depth)).astype("float32")


def simulated(name, seed, ndim, shared):
    """Return the operator, the data and the truth. ``shared`` blurs the noise over 0.8 pixels."""
    size, slices, views = (256, 1, 480) if ndim == 2 else (160, 12, 300)
    fine, rng = (
        structure(name, seed, size, 1 if ndim == 2 else 2 * slices),
        np.random.default_rng(seed),
    )
    if ndim == 3:
        fine = fine.reshape(2 * size, 2 * size, slices, 2).mean(axis=3)
    turn, bins = odl.uniform_partition(0, np.pi, views), odl.uniform_partition(-1, 1, size)
    geometry = tomo.Parallel2dGeometry(turn, bins)
    plane = odl.uniform_discr([-1, -1], [1, 1], fine.shape[:2], dtype="float32")
    exact = nid.ray_transform(plane, geometry, rays_per_bin=2, model="fast")
    data = np.stack(
        [exact(np.ascontiguousarray(each)).data for each in np.moveaxis(fine, 2, 0)], -1
    )
    noise = rng.standard_normal(data.shape)
    if shared:
        noise = ndimage.gaussian_filter(noise, (0, 0.8, 0.8 * (ndim == 3)))
    data += (noise * 10 ** rng.uniform(-1.7, -1.2) / noise.std()).astype("float32")
    truth = fine.reshape(size, 2, size, 2, slices).mean(axis=(1, 3))
    if ndim == 2:
        space = odl.uniform_discr([-1, -1], [1, 1], (size, size), dtype="float32")
        return nid.ray_transform(space, geometry), data[..., 0], truth[..., 0]
    low, high = [-1, -1, -slices / size], [1, 1, slices / size]
    space = odl.uniform_discr(low, high, truth.shape, dtype="float32")
    detector = odl.uniform_partition(low[1:], high[1:], (size, slices))
    return nid.ray_transform(space, tomo.Parallel3dAxisGeometry(turn, detector)), data, truth


def disc(space):
    """Return the cells that all views see."""
    return np.broadcast_to(np.hypot(*space.meshgrid[:2]) < 1, space.shape)


def objects(method, seed, shared):
    cases = [(name, 2) for name in SLICES] + [(name, 3) for name in VOLUMES]
    for k, (name, ndim) in enumerate(cases):

        def score(k=k, name=name, ndim=ndim):
            A, g, truth = simulated(name, seed + k, ndim, shared)
            result = nid.reconstruct(A, g, method=method, support=disc(A.domain))
            return [psnr(result.x, truth, np.ptp(truth)), result.choices["method"]]

        yield f"{name} in {ndim}-D", score


def shared(method, seed):
    return objects(method, seed, True)


def white(method, seed):
    return objects(method, seed, False)


@cache
def foam_lengths():
    """Return 16 rows of Noise2Inverse's scan, about the slice that its figure shows."""
    with h5py.File(FOLDER / "foam/phantom.h5") as file:
        voids = 256 * file["spheres"][:].reshape(-1, 5).astype(float)
    voids = voids[np.abs(voids[:, 2]) < voids[:, 3] + 9]
    voids[:, 4], angles = -1, np.linspace(0, np.pi, 1024, endpoint=False)
    places = np.arange(768) - 383.5
    rod, other = (2 * np.sqrt(np.maximum(r**2 - places**2, 0)) for r in (256, 0.46 * 768))
    return (porous.projections(voids, 768, 16, angles) - other + rod) / 256


def foam_scan(seed):
    return np.random.default_rng(seed).poisson(10 * np.exp(-2.76 * foam_lengths())).astype("uint16")


def foam(method, seed):
    def score(draw):
        counts = foam_scan(draw)
        scan = nid.load_scan(counts, flats=np.full((1, 16, 768), 10.0), angles="0:180")
        result = nid.reconstruct(scan, method=method)
        image = scan.image(result.x)[8, ::-1][128:-128, 128:-128] / 2.76
        clean = tifffile.imread(FOLDER / "foam/clean_256.tif").squeeze()
        similarity = structural_similarity(image, clean, data_range=0.00508)
        return [psnr(image, clean, 0.00508), result.choices["method"], float(similarity)]

    for draw in range(seed, seed + 3):
        yield f"draw {draw}", lambda draw=draw: score(draw)


MEASURED = {
    "rods": (
        "rods",
        {"angles": "0..360", "rows": slice(6, 7), "columns": slice(1, None), "bin": 2},
    ),
    "neutron phantom": ("neutron_phantom.tiff", {"angles": "0:360", "bin": 2}),
    "neutron sinogram": ("sinogram_360_neutron_image.tif", {"angles": "0..360"}),
    "dendrites": ("RealDataDend.mat", {"bin": 4}),
    "tooth": ("tooth.h5", {"rows": slice(0, 1), "bin": 3}),
}


def measured(method, _):
    """Every fourth view is left out from the start. The score is their error as FBP shows it."""

    def score(name, path, options):
        whole = nid.load_scan(FOLDER / path, **options)
        stated = {"center": whole.center, "skip": list(range(2, len(whole.angles) - 1, 4))}
        scan = nid.load_scan(FOLDER / path, **options, **stated)
        result = nid.reconstruct(scan, method=method)
        apart = np.subtract.outer(whole.geometry.angles, scan.geometry.angles)
        unseen = np.abs(np.sin(apart / 2)).min(axis=1) > 1e-4
        predicted = nid.ray_transform(result.x.space, whole.geometry, model="fast")(result.x).data
        misses = ((predicted - whole.data.data) * (whole.weights > 0))[unseen]
        misses -= misses.mean(axis=0)  # Rings are no fault of the image.
        errors = np.sum(fft.dct(misses) ** 2 * np.arange(misses.shape[1]), axis=1)
        if keep := os.environ.get("KEEP_IMAGES"):
            plain = nid.fbp(scan.operator, scan.data)
            np.save(f"{keep} {name}.npy", [scan.image(each) for each in (result.x, plain)])
        return [float(-10 * np.log10(errors.mean())), result.choices["method"], errors.tolist()]

    for name, (path, options) in MEASURED.items():
        yield name, partial(score, name, path, options)


def describe(ours, peer):
    """A score is the decibels, the method, perhaps the SSIM or each view's error, and the time."""
    line = f"{ours[0]:.2f} dB by {ours[1]} in {ours[-1]:.0f} s"
    if isinstance(ours[2], float) and len(ours) > 3:
        line += f", SSIM {ours[2]:.3f}"
    if peer:
        line += f"; {ours[0] - peer[0]:+.2f} dB over {peer[1]} in {peer[-1]:.0f} s"
    if peer and isinstance(ours[2], list):
        gains = np.subtract(peer[2], ours[2])
        line += f", or {gains.mean() / gains.std() * len(gains) ** 0.5:+.1f} standard errors"
    return line


def main():
    parts = {each.__name__: each for each in (shared, white, foam, measured)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--methods", nargs="+", default=["auto"])
    parser.add_argument("--label", default="ours", help="the version that runs")
    parser.add_argument("--seed", type=int, default=500)
    parser.add_argument("--scores", type=Path, default=Path("adapted"))
    args = parser.parse_args()
    args.scores.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    for part in args.parts:
        for method in args.methods:
            gains = []
            for name, score in parts[part](method, args.seed):
                stem = args.scores / f"{part} {args.seed} {name}"
                if not (path := Path(f"{stem} {args.label} {method}.json")).exists():
                    began = time.process_time()
                    path.write_text(json.dumps([*score(), time.process_time() - began]))
                ours, other = json.loads(path.read_text()), Path(f"{stem} peer auto.json")
                peer = json.loads(other.read_text()) if other.exists() else None
                gains += [ours[0] - peer[0]] if peer else []
                print(f"{part}, {name}: {describe(ours, peer)}", flush=True)
            if gains:
                print(f"{part}, {method}: {np.mean(gains):+.2f} dB, and {min(gains):+.2f} at least")


if __name__ == "__main__":
    main()
