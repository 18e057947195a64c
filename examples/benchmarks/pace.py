"""Whole commands on large and measured scans, beside the plain work and another version.

``--release FOLDER`` names the source tree of that version, whose ``nid.fbp`` the plain work uses.
"""

import argparse
import os
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from cases import psnr
from porous import save_porous
from timing import COMMAND, timed

import odl_nid as nid

OURS, DATA = Path(nid.__file__).parents[1], Path(os.environ.get("ODL_NID_DATA", ".")).absolute()
MEASURED = {
    "hip": ["hip_sino.mat", "--bin=2", "--angles=0:360"],
    "pet": ["pet/phan_trans.mat", "--angles=0:180", "--flats", DATA / "pet/phan_blank.mat"],
    "tooth": ["tooth.h5"],
}


@cache
def porous(folder: Path, size=1024, rows=112, views=900) -> tuple[Path, np.ndarray, float]:
    scan = folder / f"porous-{size}-{rows}.h5"
    if not (truth := scan.with_suffix(".npy")).exists():
        np.save(truth, save_porous(scan, size, rows, views, seed=7)[0])
    return scan, np.load(truth, mmap_mode="r"), 1.403 / size


def run(label: str, command: list, tree: Path, rounds: int = 1) -> float:
    os.environ["PYTHONPATH"] = str(tree)
    os.chdir(tree)
    seconds, peak = np.median([timed(command) for _ in range(rounds)], axis=0)
    print(f"{label}: {seconds:.1f} s, {peak:.0f} MB", flush=True)
    return seconds


def scored(label: str, folder: Path, options: list, tree: Path = OURS, rounds=1, **sizes) -> float:
    (scan, truth, density), output = porous(folder, **sizes), folder / "out.npy"
    seconds = run(label, [*COMMAND, scan, "-o", output, *options], tree, rounds)
    print(f"  {psnr(np.load(output) / density, np.array(truth)):.2f} dB", flush=True)
    return seconds


def fbp(folder: Path, release: Path) -> None:
    scan, stored = porous(folder)[0], folder / "pipeline.json"
    run("planning", [*COMMAND[:3], "plan", *COMMAND[4:], scan, "--method=fbp", "-o", stored], OURS)
    script = [sys.executable, OURS / "examples/benchmarks/plain_work.py", scan, folder / "out.npy"]
    plain = run("the plain work", script, release, 3)
    for options in (["--pipeline", stored], ["--method=fbp"], ["--method=fbp", "--effects=none"]):
        seconds = scored(str(options[-1]), folder, options, rounds=3)
        print(f"  {seconds / plain:.2f} of the plain work's time")


def beside_release(label: str, folder: Path, release: Path, options: list) -> float:
    ours = scored(label, folder, options)
    print(f"  {scored('  the release', folder, options, release) / ours:.2f} times as fast")
    return ours


def learned(folder: Path, release: Path) -> None:
    ours = beside_release("learned", folder, release, ["--method=learned"])
    longer = scored("with evidence", folder, ["--method=learned", "--evidence"]) / ours
    print(f"  {longer:.2f} times as long")


def default(folder: Path, release: Path) -> None:
    beside_release("the default", folder, release, [])


def measured(folder: Path, release: Path) -> None:
    ratios = []
    for name, (path, *options) in MEASURED.items():
        command = [*COMMAND, DATA / path, "-o", folder / f"{name}.npy", *options]
        ratios.append(run(f"{name}, the release", command, release) / run(name, command, OURS))
    print(f"{np.mean(ratios):.2f} times as fast on average")


def growth(folder: Path, _: Path) -> None:
    for rows in (112, 1120):
        scored(f"{rows} slices", folder, ["--method=fbp"], size=512, rows=rows, views=450)
    for method in ("fbp", "learned"):
        scored(f"2048², {method}", folder, [f"--method={method}"], size=2048, rows=24, views=1800)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (fbp, learned, default, measured, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--release", type=Path, default=OURS)
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the scans")
    args = parser.parse_args()
    release = args.release.absolute()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.keep or Path(scratch)).absolute()
        for part in args.parts:
            parts[part](folder, release)
