"""The learned series on whole volumes, beside an earlier release and 3-D TV.

``--release FOLDER`` names the source tree of commit a07ab9c.
"""

import argparse
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import odl
from cases import psnr
from odl.applications import tomo
from porous import save_counts, save_porous
from scipy import ndimage
from timing import COMMAND, timed

import odl_nid as nid

OBJECTS = ("foam", "fibres", "cracks", "tissue")


def object_of(name: str, size: int, rows: int, rng) -> np.ndarray:
    """Return a rod (x, y, z) with this structure, on twice the cells along each axis."""
    shape = 2 * size, 2 * size, 2 * rows

    def field(*widths: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.standard_normal(shape, "f"), widths, mode="wrap")
        return values / values.std()

    if name == "foam":
        values = np.abs(field(7, 7, 7)) < 0.55
    elif name == "fibres":
        values = 0.5 + 0.5 * (field(3, 3, 30) > 0.7)
    elif name == "cracks":
        values = (np.abs(field(30, 30, 30)) > 0.05) * (0.8 + 0.2 * (field(9, 9, 9) > 0.5))
    else:
        values = (
            0.7 + 0.06 * field(10, 10, 10) + 0.03 * field(3, 3, 3) + 0.2 * (field(14, 14, 14) > 1)
        )
    x, y, _ = np.indices(shape, sparse=True)
    return (values * (np.hypot(x - size + 0.5, y - size + 0.5) < 0.9 * size)).astype("f")


def save_object(path, name: str, photons: float, seed: int, size=160, rows=16, views=150):
    """Save a scan of an object, and return its truth with the attenuation per pixel."""
    rng, ends, density = np.random.default_rng(seed), np.array([size, size, rows]) / 2, 1.6 / size
    fine, angles = object_of(name, size, rows, rng), np.linspace(0, np.pi, views, endpoint=False)
    detector = odl.uniform_partition(-ends[1:], ends[1:], fine.shape[1:])
    geometry = tomo.Parallel3dAxisGeometry(odl.nonuniform_partition(angles), detector)
    space = odl.uniform_discr(-ends, ends, fine.shape, dtype="float32")
    exact = nid.ray_transform(space, geometry, model="fast")(fine).data
    exact = exact.reshape(views, size, 2, rows, 2).mean(axis=(2, 4)).swapaxes(1, 2)
    save_counts(path, density * exact, angles, photons, rng)
    return nid.to_image(fine.reshape(size, 2, size, 2, rows, 2).mean(axis=(1, 3, 5))), density


def run(
    scan: Path, options: list[str], tree: Path | None = None
) -> tuple[np.ndarray, float, float]:
    """Return the whole command's volume, seconds and peak memory in MB."""
    output, before = scan.with_suffix(".npy"), os.getcwd()
    os.chdir(tree or Path(nid.__file__).parents[1])
    seconds, peak = timed([*COMMAND, scan, "-o", output, *options])
    os.chdir(before)
    return np.load(output), seconds, peak


def compare(label: str, scan: Path, truth, density: float, options: list[str], release) -> None:
    for name, tree in (("ours", None), ("the release", release))[: 1 + bool(release)]:
        volume, seconds, peak = run(scan, options, tree)
        score = psnr(volume / density, truth)
        print(f"{label}, {name}: {score:.2f} dB, {seconds:.1f} s, {peak:.0f} MB", flush=True)


def porous(folder: Path, release) -> None:
    truth, density, _ = save_porous(scan := folder / "porous.h5", seed=7)
    for options in (["--method=fbp"], []):
        compare(" ".join(["porous", *options]), scan, truth, density, options, release)
    compare("porous --evidence", scan, truth, density, ["--evidence"], None)


def cone(folder: Path, release) -> None:
    truth, density, _ = save_porous(scan := folder / "cone.h5", 256, 256, 360, seed=7, source=700.0)
    options = ["--source-distance=700", "--detector-distance=0", "--pixel-size=1"]
    compare("cone", scan, truth, density, options, release)


def save_cuts(path: Path, truth: np.ndarray, volumes: list[np.ndarray]) -> None:
    """Save the three middle cuts of the truth, and beside them those of each volume."""
    columns = [
        np.vstack([each.take(each.shape[axis] // 2, axis) for axis in range(3)])
        for each in (truth, *volumes)
    ]
    plt.imsave(path, np.hstack(columns), cmap="gray", vmin=0, vmax=1.1)


def objects(folder: Path, release) -> None:
    scores = []
    for seed, (name, photons) in enumerate((n, p) for n in OBJECTS for p in (300, 3000, 30_000)):
        truth, density = save_object(scan := folder / "object.h5", name, photons, 200 + seed)
        runs = [([], None), (["--method=tv"], None), ([], release)][: 2 + bool(release)]
        volumes = [run(scan, *each)[0] / density for each in runs]
        scores.append([psnr(each, truth) for each in volumes])
        save_cuts(folder / f"{name}-{photons}.png", truth, volumes)
        print(f"{name}, {photons}: ours, TV, release {np.round(scores[-1], 2)}", flush=True)
    gains = np.array(scores)[:, :1] - np.array(scores)[:, 1:]
    print(f"gains: mean {gains.mean(axis=0).round(2)}, least {gains.min(axis=0).round(2)}")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (porous, cone, objects)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--release", type=Path)
    parser.add_argument("--keep", type=Path, help="a folder in which to leave scans and pictures")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in args.parts:
            parts[part]((args.keep or Path(scratch)).absolute(), args.release)
