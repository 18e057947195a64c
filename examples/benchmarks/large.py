"""Whole runs on large scans, each beside its peer.

The rows that compare with an earlier release need its source tree, as ``--release FOLDER``.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import odl
from cases import psnr, random_shapes
from odl.applications import tomo
from speed import pair, report, square_scan
from timing import COMMAND, interleaved, timed
from volumes import save_scan

import odl_nid as nid
from odl_nid.phantoms import add_noise, line_integrals, rasterize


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


def full_size(folder: Path, _) -> None:
    truth = synchrotron_scan(path := folder / "large.h5", 2048, 1501)
    for name, more in (("auto", []), ("reused", ["--choices", folder / "auto.npy.json"])):
        seconds, peak = timed([*COMMAND, path, "-o", output := folder / f"{name}.npy", *more])
        score = psnr(np.load(output) * 1024, truth * 1024)
        print(f"{name}: {seconds:.1f} s, {peak:.0f} MB, {score:.2f} dB")


def filtered(folder: Path, release: Path) -> None:
    synchrotron_scan(path := folder / "large.h5", 2048, 1501)
    call = "nid.fbp(operator, data)"
    start = (
        f"scan = nid.load_scan({str(path)!r}); operator, data = scan.operator, scan.data; {call}"
    )
    against_release("fifty calls of nid.fbp", start, f"for _ in range(50): {call}", release)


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


def tooth(folder: Path, _) -> None:
    import svmbir

    def load():
        return nid.load_scan(Path(os.environ["ODL_NID_DATA"], "tooth.h5"), rows=slice(0, 1))

    def ours():
        nid.reconstruct_volume(load(), folder / "tooth.npy", overwrite=True)

    def peer():
        offset = scan.center - 319.5
        svmbir.recon(
            scan.sinogram[:, None],
            scan.angles,
            center_offset=offset,
            verbose=0,
            svmbir_lib_path=folder,
        )

    scan = load()
    peer()
    report("a tooth slice, against svmbir", *interleaved(ours, peer, rounds=3))


def against_release(work: str, warm_up: str, code: str, release: Path) -> None:
    lines = warm_up, "began = time.perf_counter()", code, "print(time.perf_counter() - began)"
    script = "\n".join(["import time, odl_nid as nid", *lines])
    times = [
        float(subprocess.check_output([sys.executable, "-c", script], cwd=tree))
        for tree in (Path(nid.__file__).parents[1], release)
    ]
    report(f"{work}, against the release", *times)


def paper(_, release: Path) -> None:
    code = "for seed in (1, 2, 3): nid.reconstruct(*nid.phantoms.paper_problem(seed)[:2])"
    against_release(
        "three seeds", "nid.reconstruct(*nid.phantoms.paper_problem()[:2])", code, release
    )


def slab(folder: Path, release: Path) -> None:
    calls = []
    for name, sizes in (("small", (48, 12, 30)), ("slab", (512, 32, 450))):
        options, _ = save_scan(path := folder / f"{name}.npy", *sizes, 35)
        scan, output = f"nid.load_scan({str(path)!r}, **{options})", str(folder / "out.npy")
        calls.append(f"nid.reconstruct_volume({scan}, {output!r}, overwrite=True)")
    against_release("32 slices", *calls, release)


def scaling(folder: Path, _) -> None:
    """Ten times the cells, and the memory beyond that of a tiny run."""
    runs = {}
    for size in (64, 648, 2048):
        synchrotron_scan(path := folder / "scaling.h5", size, round(size * 0.733))
        runs[size] = timed([*COMMAND, path, "-o", folder / "scaling.npy"])
    print(f"ten times the cells take {runs[2048][0] / runs[648][0]:.1f} times the time")
    print(f"{(runs[2048][1] - runs[64][1]) / 4:.0f} bytes per cell")


def quick_choice(*_) -> None:
    """The choice on windows or a coarser grid, beside the same search on all the data."""
    cases = (400, 35), (150, 45), (300, 28), (300, 33), (200, 38), (500, 50)
    for seed, (views, noise_db) in enumerate(cases, 21):
        space, geometry = square_scan(640, views)
        shapes = random_shapes(np.random.default_rng(seed), True)
        data = add_noise(line_integrals(shapes, geometry), noise_db, seed)
        operator, truth = nid.ray_transform(space, geometry), rasterize(shapes, space, 4)
        quick = psnr(nid.reconstruct(operator, data).x, truth)
        with (
            patch("odl_nid.recipes.choosing.search.window_shape", return_value=None),
            patch("odl_nid.recipes.planning._chosen_on", lambda problem, _: problem),
        ):
            whole = psnr(nid.reconstruct(operator, data).x, truth)
        print(f"{views} views, {noise_db} dB: {quick:.2f} dB, on all data {whole:.2f}", flush=True)


if __name__ == "__main__":
    parts = {
        f.__name__: f
        for f in (full_size, fast_pair, tooth, scaling, quick_choice, filtered, paper, slab)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-3], help=f"of {', '.join(parts)}")
    parser.add_argument("--release", type=Path, help="the source tree of an earlier release")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in args.parts:
            parts[part](Path(scratch), args.release)
