"""Textured objects, Set12, and the faint ellipses of the paper's problem. Needs ODL_NID_DATA."""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import odl
from cases import psnr
from odl.applications import tomo
from skimage import data as photos, io

import odl_nid as nid
from odl_nid.phantoms import Problem, add_noise

FOLDER = Path(os.environ.get("ODL_NID_DATA", "."))
# The object, the views, and the noise in dB below the peak.
CASES = [
    ("base", 180, 42),
    ("base", 45, 50),
    ("brain", 90, 46),
    ("camera", 90, 50),
    ("gravel", 120, 55),
]


def textured_case(name: str, views: int, noise_db: float, seed: int = 0) -> Problem:
    """A 512² object is projected onto 1024 bins, which are averaged to 256."""
    fine, space = (odl.uniform_discr([-1, -1], [1, 1], [n, n], dtype="float32") for n in (512, 256))
    if name in ("base", "brain"):
        image = np.maximum(np.load(FOLDER / "head.npz")[name] + 1000.0, 0) / 2500
    else:
        image = getattr(photos, name)() / 255 * (np.hypot(*fine.meshgrid) < 0.96)
    image = np.ascontiguousarray(image[::-1].T, "float32")
    geometry = tomo.Parallel2dGeometry(
        odl.uniform_partition(0, np.pi, views), odl.uniform_partition(-1, 1, 256)
    )
    data = add_noise(nid.ray_transform(fine, geometry, rays_per_bin=4)(image).data, noise_db, seed)
    operator, truth = (
        nid.ray_transform(space, geometry),
        image.reshape(256, 2, 256, 2).mean(axis=(1, 3)),
    )
    return Problem(operator, operator.range.element(data.astype("float32")), space.element(truth))


def ct() -> None:
    scores = []
    for case in CASES:
        operator, data, truth = textured_case(*case)
        scores.append(psnr((result := nid.reconstruct(operator, data)).x, truth))
        print(f"{case}: {scores[-1]:.2f} dB, {result.choices['method']}", flush=True)
    print(f"mean {np.mean(scores):.2f} dB")


def set12() -> None:
    import bm3d

    rows = []
    for seed, path in enumerate(sorted(FOLDER.glob("set12/*.png"))):
        truth = io.imread(path) / 255
        noisy = truth + np.random.default_rng(seed).normal(0, 25 / 255, truth.shape)
        for denoise in (nid.denoise, lambda image: bm3d.bm3d(image, 25 / 255)):
            began = time.perf_counter()
            rows.append((psnr(denoise(noisy), truth), time.perf_counter() - began))
    for name, each in (("ours", rows[::2]), ("BM3D", rows[1::2])):
        scores, seconds = np.transpose(each)
        print(f"{name}: {scores.mean():.2f} dB, {np.median(seconds):.2f} s each")


def faint_scores(seed: int) -> list[float]:
    operator, data, truth = nid.phantoms.paper_problem(seed)
    x, y = truth.space.meshgrid
    box = (abs(x) < 0.18) & (abs(y + 0.605) < 0.1)
    images = [nid.reconstruct(operator, data, method=each).x.data for each in ("auto", "tv")]
    return [psnr(x[part], truth.data[part]) for x in images for part in (..., box)]


def faint() -> None:
    line = "{} seeds, automatic: {:.2f} dB, {:.2f} in the box; TV: {:.2f} and {:.2f}"
    for seeds in (range(21, 31), range(60, 90)):
        print(line.format(len(seeds), *np.mean([faint_scores(seed) for seed in seeds], 0)))


if __name__ == "__main__":
    parts = {each.__name__: each for each in (ct, set12, faint)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for part in parser.parse_args().parts:
        parts[part]()
