"""Every feature beside a peer or its plain work, on a small and a large input. The worst is first.

A row's ratio is our time over the other's. In Python each runs in float32 and float64.
"""

import argparse
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import odl
import tifffile
import trajectories
from cases import random_shapes
from odl.applications import tomo
from porous import save_porous
from scipy import ndimage
from skimage import data as photos, restoration
from timing import timed

import odl_nid as nid
from odl_nid.phantoms import add_noise, line_integrals, rasterize

METHODS = "auto", "tv", "nid", "anid", "guided", "texture", "learned", "adapted"
FORMATS = ".npy", ".tif", ".h5", ".mrc", ".nii", ".nii.gz", ".ome.zarr", "/"
PSF = ndimage.gaussian_filter(np.pad([[1.0]], 4), 1.3)


def seconds(job) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def pairs(operator, count=100):
    def run():
        x = operator.domain.one()
        for _ in range(count):
            operator.adjoint(operator(x))

    return run


def scan(size, dtype, is_fan=False):
    space = odl.uniform_discr([-1, -1], [1, 1], [size, size], dtype=dtype)
    turn = odl.uniform_partition(0, np.pi * (1 + is_fan), size * 3 // 4)
    bins = odl.uniform_partition(-1.1, 1.1, size)
    geometry = (
        tomo.FanBeamGeometry(turn, bins, 6, 0) if is_fan else tomo.Parallel2dGeometry(turn, bins)
    )
    shapes = random_shapes(np.random.default_rng(size), True)
    data = add_noise(line_integrals(shapes, geometry), 36, size).astype(dtype)
    return nid.ray_transform(space, geometry), data, rasterize(shapes, space, 2)


def in_python(size, dtype):
    """Yield each feature's name and job, and the other's name and job."""
    A, g, truth = scan(size, dtype)
    plain = "100 pairs", pairs(A)
    yield "fbp", partial(nid.reconstruct, A, g, method="fbp"), "nid.fbp", partial(nid.fbp, A, g)
    for method in METHODS:
        yield method, partial(nid.reconstruct, A, g, method=method), *plain
    fan, data, _ = scan(size, dtype, is_fan=True)
    yield "a fan", partial(nid.reconstruct, fan, data), "100 pairs", pairs(fan)

    def variation(weight):
        return nid.TotalVariation(A.domain, weight)

    start, ten_times = {"weight": 3e-3 / size}, ("1000 pairs", pairs(A, 1000))
    yield "tune", partial(nid.tune, A, g, variation, start, max_solves=12), *ten_times
    yield "learn", partial(nid.learn, variation, [(A, g, truth)], start), *ten_times

    rng, photo = np.random.default_rng(0), photos.camera()[:size, -size:] / 255
    noisy = (photo + rng.normal(0, 0.06, photo.shape)).astype(dtype)
    blurred = (ndimage.convolve(photo, PSF) + rng.normal(0, 0.01, photo.shape)).astype(dtype)
    weights = {"weight": np.geomspace(0.01, 0.3, 10)}
    calibrated = partial(
        restoration.calibrate_denoiser, noisy, restoration.denoise_tv_chambolle, weights
    )
    yield "denoise", partial(nid.denoise, noisy), "calibrate_denoiser", lambda: calibrated()(noisy)
    wiener = partial(restoration.unsupervised_wiener, blurred, PSF, rng=0)
    yield "deblur", partial(nid.deblur, blurred, PSF), "unsupervised_wiener", wiener
    grid = odl.uniform_discr([0, 0], [size, size], [size, size], dtype=dtype)
    chambolle = "200 of Chambolle's", partial(restoration.denoise_tv_chambolle, noisy, 0.1, 0, 200)
    terms = {"TV": nid.TotalVariation(grid, 0.1, 1e-6), "NID": nid.NID(grid, nid.Huber(0.01), 10)}
    for name, term in (terms | {"a sum": terms["TV"] + terms["NID"]}).items():
        yield f"the proximal of {name}", partial(term.proximal(1.0), noisy), *chambolle


def command(*words):
    line = [sys.executable, "-m", "odl_nid", *map(str, words)]
    return partial(timed, line if words[0] == "info" else [*line, "-q", "--overwrite"])


def as_commands(size, folder):
    """The plain work of a command is the same scan's FBP, or the same call in a new Python."""
    save_porous(path := folder / f"{size}.h5", size // 2, 8, size * 3 // 8, seed=size)
    reconstruct = partial(command, "reconstruct", path, "-o")
    plain = "the command's FBP", reconstruct(folder / "a.npy", "--method=fbp", "--effects=none")
    yield "info", command("info", path), *plain
    yield "plan", command("plan", path, "-o", folder / "plan.json"), *plain
    yield "preview", command("preview", path, "-o", folder / "sheet.png"), *plain
    for method in ("fbp", *METHODS):
        yield f"--method {method}", reconstruct(folder / "a.npy", f"--method={method}"), *plain
    default = "the default", reconstruct(folder / "a.npy")
    yield "--evidence", reconstruct(folder / "a.npy", "--evidence"), *default
    for ending in FORMATS[1:]:
        job = reconstruct(f"{folder}/out{size}{ending}", "--method=fbp", "--effects=none")
        yield f"writing {ending}", job, *plain
    save_porous(
        cone := folder / "cone.h5", size // 2, 8, size * 3 // 8, seed=size, source=4.0 * size
    )
    distances = f"--source-distance={4 * size}", "--detector-distance=0", "--pixel-size=1"
    yield "a cone", command("reconstruct", cone, "-o", folder / "a.npy", *distances), *default
    for name in "helix", "board", "wobble":
        made = trajectories.scanned(folder, trajectories.CASES[name], 1, 16 + size // 16)
        words = "reconstruct", made.path, "-o", folder / "a.npy", *trajectories.flags(made.exact)
        yield name, command(*words), "its FBP", command(*words, "--method=fbp")
    noisy = photos.camera()[:size, :size] + np.random.default_rng(0).normal(0, 15, (size, size))
    tifffile.imwrite(picture := folder / "noisy.tif", noisy.astype("float32"))
    np.save(psf := folder / "psf.npy", PSF)
    calls = {"denoise": ([], ""), "deblur": (["--psf", psf], f"np.load({str(psf)!r})")}
    for name, (options, argument) in calls.items():
        call = f"nid.{name}(tifffile.imread({str(picture)!r}), {argument})"
        code = f"import numpy as np, odl_nid as nid, tifffile; {call}"
        peer = partial(timed, [sys.executable, "-W", "ignore", "-c", code])
        yield name, command(name, picture, "-o", folder / "a.tif", *options), "Python", peer


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("doors", nargs="*", default=["float32", "float64", "command"])
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 512])
    parser.add_argument("--only", default="", help="a part of the features' names")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        for door in args.doors:
            features = partial(in_python, dtype=door)
            if door == "command":
                features = partial(as_commands, folder=Path(scratch))
            else:  # Kernels may have to be compiled.
                [job() for name, job, *_ in features(64) if args.only in name]
            for size in args.sizes:
                others = {}
                for name, job, other, peer in features(size):
                    if args.only in name:
                        others[peer] = others.get(peer) or seconds(peer)
                        rows[name, size, door] = seconds(job), others[peer], other
    for (name, size, door), (ours, theirs, other) in sorted(
        rows.items(), key=lambda row: -row[1][0] / row[1][1]
    ):
        line = f"{ours / theirs:6.2f}  {name}, {size}, {door}: {ours:.2f} s; {other} {theirs:.2f} s"
        if door == "float64" and (single := rows.get((name, size, "float32"))):
            line += f"; {ours / single[0]:.2f} times float32"
        print(line)


if __name__ == "__main__":
    main()
