"""Whole runs on large slices, and the fast projector beside its peers."""

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np
import odl
from cases import psnr, random_shapes
from odl.applications import tomo
from speed import pair, report, square_scan
from timing import COMMAND, interleaved, timed

import odl_nid as nid
from odl_nid.phantoms import line_integrals, rasterize


def synchrotron_scan(path: Path, size: int, views: int, seed: int = 3):
    """Save noisy counts about an axis that is off the middle, and return the truth."""
    rng, shift = np.random.default_rng(seed), 0.0033 * size
    shapes, angles = random_shapes(rng, True), np.linspace(0, np.pi, views)
    bins = odl.uniform_partition(-1 - 2 * shift / size, 1 - 2 * shift / size, size)
    exact = line_integrals(shapes, tomo.Parallel2dGeometry(odl.nonuniform_partition(angles), bins))
    counts = rng.poisson(5000 * np.exp(-exact))
    with h5py.File(path, "w") as file:
        file["exchange/data"] = counts[:, None].astype("uint16")
        file["exchange/data_white"] = rng.poisson(5000, (50, 1, size)).astype("uint16")
        file["exchange/theta"] = np.rad2deg(angles)
    return nid.to_image(rasterize(shapes, square_scan(size, views)[0], 2)) * 2 / size


def full_size(folder: Path) -> None:
    truth = synchrotron_scan(path := folder / "large.h5", 2048, 1501)
    for name, more in (("auto", []), ("reused", ["--choices", folder / "auto.npy.json"])):
        seconds, peak = timed([*COMMAND, path, "-o", output := folder / f"{name}.npy", *more])
        score = psnr(np.load(output) * 1024, truth * 1024)
        print(f"{name}: {seconds:.1f} s, {peak:.0f} MB, {score:.2f} dB")


def fast_pair(*_) -> None:
    import finufft

    space, geometry = square_scan(2048, 1501)
    shapes = random_shapes(np.random.default_rng(3), True)
    exact, image = line_integrals(shapes, geometry), rasterize(shapes, space, 3)
    operators = [nid.ray_transform(space, geometry, model=each) for each in ("fast", "lengths")]
    errors = [
        np.linalg.norm(each(image).data - exact) / np.linalg.norm(exact) for each in operators
    ]
    radii = np.linspace(0, np.pi, 1025)
    points = [
        np.outer(f(geometry.angles), radii).ravel().astype("float32") for f in (np.cos, np.sin)
    ]
    plans = [
        finufft.Plan(k, space.shape, eps=1e-3, dtype="complex64", upsampfac=1.25) for k in (2, 1)
    ]
    for plan in plans:
        plan.setpts(*points)
    values = image.data.astype("complex64")
    fast, lengths, peer = interleaved(
        *map(pair, operators), lambda: plans[1].execute(plans[0].execute(values)), rounds=3
    )
    report(
        "the fast pair, against lengths", fast, lengths, "errors {:.1e} and {:.1e}".format(*errors)
    )
    report("against finufft's transforms alone", fast, peer)


def scaling(folder: Path) -> None:
    """Ten times the cells, and the memory beyond that of a tiny run."""
    runs = {}
    for size in (64, 648, 2048):
        synchrotron_scan(path := folder / "scaling.h5", size, round(size * 0.733))
        runs[size] = timed([*COMMAND, path, "-o", folder / "scaling.npy"])
    print(f"ten times the cells take {runs[2048][0] / runs[648][0]:.1f} times the time")
    print(f"{(runs[2048][1] - runs[64][1]) / 4:.0f} bytes per cell")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (full_size, fast_pair, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in args.parts:
            parts[part](Path(scratch))
