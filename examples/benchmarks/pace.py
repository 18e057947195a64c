"""The targets for speed, each beside its peer in one run. Needs ODL_NID_DATA.

``--release FOLDER`` names the source tree of version 0.4.0. Scans run as whole commands.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import features
import numpy as np
import trajectories
from cases import psnr
from porous import save_porous
from timing import COMMAND, interleaved, timed

import odl_nid as nid
from odl_nid.functionals._kernels.convolution import convolve
from odl_nid.functionals.network import Network, State
from odl_nid.functionals.network_file import shipped_weights

OURS, DATA = Path(nid.__file__).parents[1], Path(os.environ.get("ODL_NID_DATA", ".")).absolute()
MEASURED = {
    "tooth": ["tooth.h5"],
    "hip": ["hip_sino.mat", "--bin=2", "--angles=0:360"],
    "pet": ["pet/phan_trans.mat", "--angles=0:180", "--flats", DATA / "pet/phan_blank.mat"],
    "neutron sinogram": ["sinogram_360_neutron_image.tif", "--angles=0..360"],
    "rods": ["rods", "--angles=0..360", "--rows=6:7"],
}


@cache
def porous(folder: Path, size=1024, rows=112, views=900) -> tuple[Path, np.ndarray, float]:
    scan = folder / f"porous-{size}-{rows}.h5"
    if not (truth := scan.with_suffix(".npy")).exists():
        np.save(truth, save_porous(scan, size, rows, views, seed=7)[0])
    return scan, np.load(truth, mmap_mode="r"), 1.403 / size


def run(command: list, tree: Path = OURS, rounds: int = 1) -> tuple[float, float]:
    """Return a command's seconds and peak memory, with the package in ``tree``."""
    os.environ["PYTHONPATH"] = str(tree)
    os.chdir(tree)
    return tuple(np.median([timed(command) for _ in range(rounds)], axis=0))


def measured(folder: Path, release: Path):
    ratios = []
    for name, (path, *options) in MEASURED.items():
        command = [*COMMAND, DATA / path, "-o", folder / "out.npy", *options]
        ours, theirs = run(command)[0], run(command, release)[0]
        ratios.append(theirs / ours)
        yield f"{name}: {ours:.1f} s, the release {theirs:.1f} s"
    yield f"measured scans: {np.mean(ratios):.2f} times as fast on average; wanted 3"


def tooth(folder: Path, _):
    import svmbir

    scan = nid.load_scan(DATA / "tooth.h5", rows=slice(0, 1))
    options = {"center_offset": scan.center - 319.5, "verbose": 0, "svmbir_lib_path": folder}
    peer = partial(svmbir.recon, scan.sinogram[:, None], scan.angles, **options)
    peer()  # It computes its matrix once.
    arrays = partial(nid.reconstruct, scan.operator, scan.data, weights=scan.weights)
    whole, bare, theirs = interleaved(partial(nid.reconstruct, scan), arrays, peer, rounds=1)
    yield (
        f"a slice of the tooth: {theirs / whole:.1f} times as fast as svmbir's {theirs:.1f} s, and "
        f"{theirs / bare:.1f} times from its arrays; wanted 10"
    )


def volume(folder: Path, release: Path):
    (scan, truth, density), output, found = porous(folder), folder / "out.npy", []
    for label, tree in ("ours", OURS), ("the release", release):
        seconds, peak = run([*COMMAND, scan, "-o", output], tree)
        found.append(seconds)
        score = psnr(np.load(output) / density, np.array(truth))
        yield f"{label}: {seconds:.1f} s, {peak:.0f} MB, {score:.2f} dB"
    yield f"the porous volume: {found[1] / found[0]:.2f} times as fast; wanted 2, and no worse"


def fbp(folder: Path, _):
    scan, output = porous(folder)[0], folder / "out.npy"
    planned = nid.reconstruct(nid.load_scan(scan), method="fbp")
    planned.pipeline.save(stored := folder / "pipeline.json")
    del planned
    plain = run(
        [sys.executable, OURS / "examples/benchmarks/plain_work.py", scan, output], rounds=3
    )
    seconds, peak = run([*COMMAND, scan, "-o", output, "--pipeline", stored], rounds=3)
    yield (
        f"FBP from a stored pipeline: {seconds / plain[0]:.2f} of the plain work's "
        f"{plain[0]:.1f} s, in {peak:.0f} MB; wanted 1, in 800 MB"
    )


def float64(*_):
    jobs = [
        {name: job for name, job, *_ in features.in_python(192, dtype)}
        for dtype in ("float64", "float32")
    ]
    for name in "auto", "guided", "denoise", "tune":
        double, single = interleaved(*(each[name] for each in jobs), rounds=3)
        yield f"{name} in float64: {double / single:.2f} times as long; wanted at most 1.3"


def step(*_):
    """The peak is that of BLAS's matrix product on one core."""
    from threadpoolctl import threadpool_limits

    counted, threads = [], nid.get_num_threads()

    def counting(features, kernel, *others, **options):
        counted.append(features.size // features.shape[-1] * kernel.size)
        return convolve(features, kernel, *others, **options)

    images = np.random.default_rng(0).random((4, 1, 1, 1, 448, 448), "float32")
    state = State(*images, *np.full((3, 1, 1, 1, 1, 1), 0.5, "float32"))
    Network(shipped_weights()["slices"], np, counting).step(state)
    network, square = Network(shipped_weights()["slices"], np, convolve), np.ones((1024, 1024), "f")
    nid.set_num_threads(1)
    with threadpool_limits(1):
        ours, product = interleaved(lambda: network.step(state), lambda: square @ square)
    nid.set_num_threads(threads)
    rate, peak = sum(counted) / ours, 1024**3 / product
    yield f"the network's step: {rate / peak:.0%} of {peak:.3g} multiply-adds a second; wanted 50%"


def growth(folder: Path, _):
    options = "-o", folder / "out.npy", "--method=neural", "--memory=1G"
    small, large = (
        run([*COMMAND, porous(folder, 128, rows, 120)[0], *options]) for rows in (32, 320)
    )
    yield (
        f"neural on ten times the cells: {large[0] / small[0]:.1f} times as long, in "
        f"{large[1]:.0f} MB of 1024; wanted at most 11"
    )


def laminography(folder: Path, _):
    trajectories.pairs(folder, None, None, None)
    yield "the laminography pair: wanted 10 times as fast as RTK"


def start_up(*_):
    for words, wanted in (["--help"], 0.3), (["info", DATA / "tooth.h5"], 2):
        job = partial(subprocess.check_output, [*COMMAND[:3], *words])
        yield f"{words[0]}: {interleaved(job, rounds=3)[0]:.2f} s; wanted {wanted}"


if __name__ == "__main__":
    every = measured, tooth, volume, fbp, float64, step, growth, laminography, start_up
    parts = {each.__name__: each for each in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--release", type=Path, default=OURS)
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the scans")
    args = parser.parse_args()
    release = args.release.absolute()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.keep or Path(scratch)).absolute()
        for part in args.parts:
            for line in parts[part](folder, release):
                print(line, flush=True)
