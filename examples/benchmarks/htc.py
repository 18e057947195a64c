"""Matthews correlation on the HTC2022 teaching set, whose folder's parent is in ODL_NID_DATA."""

import argparse
import os
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from scipy.io import loadmat
from skimage.filters import threshold_otsu

import odl_nid as nid

sys.path.insert(0, str(Path(__file__).parents[1]))
import htc2022

FOLDER = Path(os.environ.get("ODL_NID_DATA", "."), "htc2022")
PHANTOMS = ("ta", "tb", "tc", "td")
STARTS = (20, 135, 250)  # degrees


def arcs(degrees: int) -> list[slice]:
    return [slice(2 * start, 2 * (start + degrees) + 1) for start in STARTS]


def automatic(**options):
    def segment(scan: nid.Scan) -> np.ndarray:
        result = nid.reconstruct(
            scan.operator, scan.data, weights=scan.weights, support=scan.support, **options
        )
        image = scan.image(result.x)
        return (
            image > threshold_otsu(image)
            if result.labels is None
            else scan.image(result.labels) > 0
        )

    return segment


FULL = automatic(materials=2, beam_hardening="auto")
EIGHT = [slice(0, 360, 45)]
ROWS = {
    "12-views": ([slice(0, 360, 30)], automatic()),
    "8-views": (EIGHT, FULL),
    "90": (arcs(90), FULL),
    "60": (arcs(60), FULL),
    **{f"entry-{degrees}": (arcs(degrees), htc2022.segment) for degrees in (90, 60, 30)},
    **{
        f"ablation-{step}": (EIGHT, automatic(**options))
        for step, options in {
            "tv": {"method": "tv"},
            "anid": {"method": "anid"},
            "guided": {"method": "guided"},
            "tv-levels": {"method": "tv", "materials": 2},
            "tv-levels-hardening": {"method": "tv", "materials": 2, "beam_hardening": "auto"},
        }.items()
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=f"of {', '.join(ROWS)}")
    parser.add_argument("--figures", type=Path, help="a folder for pictures of the errors")
    args = parser.parse_args()
    for row in args.rows:
        selections, segment = ROWS[row]
        size = 160 if row.startswith("ablation") else 512
        scores, began = np.zeros((len(selections), len(PHANTOMS))), time.perf_counter()
        figure, axes = plt.subplots(
            *scores.shape, figsize=(12, 3 * len(scores)), squeeze=False, layout="tight"
        )
        for i, j in np.ndindex(scores.shape):
            stem = FOLDER / f"htc2022_{PHANTOMS[j]}_full"
            mask = segment(nid.load_scan(f"{stem}.mat", views=selections[i], size=size))
            mask = (
                ndimage.zoom(mask * 1.0, 512 / size, order=1, grid_mode=True, mode="nearest") > 0.5
            )
            truth = loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"]
            scores[i, j] = nid.metrics.mcc(mask, truth)
            axes[i, j].imshow(2 * mask + (truth > 0), cmap="magma")
            axes[i, j].set(title=f"{PHANTOMS[j]}: {scores[i, j]:.3f}", xticks=[], yticks=[])
        seconds = (time.perf_counter() - began) / scores.size
        print(
            f"{row}: mean {scores.mean():.3f}, by phantom "
            f"{scores.mean(axis=0).round(3)}, {seconds:.0f} s each",
            flush=True,
        )
        if args.figures:
            figure.savefig(args.figures / f"{row}.png")
        plt.close(figure)


if __name__ == "__main__":
    main()
