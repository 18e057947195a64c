"""How well images from a few measured views predict the others, beside an earlier release.

Both get the same geometry and samples, and one projector makes both predictions.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import cloudpickle
import numpy as np

import odl_nid as nid

FOLDER = Path(os.environ.get("ODL_NID_DATA", "."))
PEPPER = {
    "dataset": "*low_dose*",
    "angles": "0..360",
    "source_distance": 410.66,
    "detector_distance": 143.08,
    "pixel_size": 0.8,
}
# The file, its options, its distinct views, and the step between those that are used.
SCANS = {
    "tooth": ("tooth.h5", {"rows": slice(0, 1)}, 181, 4),
    "pepper": ("pepper", PEPPER, 360, 6),
    "rods": ("rods", {"angles": "0..360", "bin": 2}, 375, 2),
}
SOLVE = """
import pickle, sys, numpy, odl_nid as nid
space, geometry, data, options = pickle.load(sys.stdin.buffer)
x = nid.reconstruct(nid.ray_transform(space, geometry), data, **options).x
numpy.save(sys.argv[1], x.data)
"""


def load(name: str, few: bool) -> nid.Scan:
    file, options, views, step = SCANS[name]
    return nid.load_scan(FOLDER / file, views=slice(0, views, step if few else 1), **options)


def error(name: str, whole: nid.Scan, predicted: np.ndarray) -> float:
    """Return the relative error on the views that were left out. Views are in the file's order."""
    unseen, measured = np.arange(len(predicted)) % SCANS[name][3] > 0, whole.sinogram
    return np.linalg.norm((predicted - measured)[unseen]) / np.linalg.norm(measured[unseen])


def predicted(x, whole: nid.Scan) -> np.ndarray:
    views = nid.ray_transform(x.space, whole.geometry, model="fast")(x).data
    return views.swapaxes(1, -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", default=list(SCANS))
    parser.add_argument("--release", type=Path, required=True, help="commit a07ab9c's source tree")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the release's images")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.scans:
            few, whole = load(name, True), load(name, False)
            options = {"weights": few.weights, "support": few.support}
            if not (path := Path(args.keep or scratch, f"{name}.npy").absolute()).exists():
                given = cloudpickle.dumps((few.space, few.geometry, few.data.data, options))
                command = [sys.executable, "-c", SOLVE, path]
                subprocess.run(command, input=given, cwd=args.release, check=True)
            result = nid.reconstruct(few.operator, few.data, **options)
            images = result.x, few.space.element(np.load(path))
            ours, theirs = (error(name, whole, predicted(x, whole)) for x in images)
            print(f"{name}: {ours:.3%} by {result.choices['method']}; the release {theirs:.3%}")


if __name__ == "__main__":
    main()
