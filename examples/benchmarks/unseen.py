"""How well images from a few measured views predict the others."""

import argparse
import os
from pathlib import Path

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
    for name in parser.parse_args().scans:
        few, whole = load(name, True), load(name, False)
        result = nid.reconstruct(few.operator, few.data, weights=few.weights, support=few.support)
        miss = error(name, whole, predicted(result.x, whole))
        print(f"{name}: {miss:.3%} by {result.choices['method']}", flush=True)


if __name__ == "__main__":
    main()
