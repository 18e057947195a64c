"""``odl-nid preview --centers``: one slice for each candidate of the rotation axis."""

import math
from argparse import Namespace

import numpy as np
from matplotlib.figure import Figure

from odl_nid._base.files import whole_file
from odl_nid.cli.scans import load
from odl_nid.io.output import check_output
from odl_nid.io.raw import ScanError
from odl_nid.methods.base import Plan
from odl_nid.methods.fbp import FBP
from odl_nid.runs.rows import busiest_slice
from odl_nid.scans.trajectories.scan import Trajectory
from odl_nid.volumes.tasks import Recipe, filtered_slice

_MOST_CANDIDATES, _PANEL_INCHES, _LARGEST_PANEL = 48, 2.8, 560  # The last is in pixels.


def _candidates(first: float, last: float, step: float | None) -> list[float]:
    """Return the columns from ``first`` to ``last``, both included."""
    step = step or max(math.ceil((last - first) / (_MOST_CANDIDATES - 1)), 1)
    if (count := math.floor((last - first) / step + 1e-6) + 1) > 4 * _MOST_CANDIDATES:
        raise ValueError(f"--centers names {count} columns, which fit on no sheet; raise its step")
    return [first + k * step for k in range(count)]


def preview_centers(args: Namespace) -> None:
    candidates = _candidates(*args.centers)
    scan, _ = load(args, may_stay_open="center")
    before = check_output(args.output, (".png",), scan.files, args.overwrite)
    if isinstance(scan, Trajectory):
        raise ScanError("--centers needs a scan on a circle, with an upright axis")
    if candidates[0] < 0 or candidates[-1] > scan._sizes.columns - 1:
        raise ScanError(f"--centers must lie within the columns 0 to {scan._sizes.columns - 1}")
    index, plain = busiest_slice(scan), Recipe(Plan(FBP), ())
    images = [filtered_slice(scan._with(center=each), plain, index) for each in candidates]
    low, high = np.percentile(images[:: len(images) // 4 + 1], [0.5, 99.9])
    across = math.ceil(math.sqrt(len(images)))
    down = math.ceil(len(images) / across)
    figure = Figure(
        figsize=(_PANEL_INCHES * across, 1.1 * _PANEL_INCHES * down), layout="constrained"
    )
    for place, (center, image) in enumerate(zip(candidates, images), 1):
        ax = figure.add_subplot(down, across, place)
        ax.imshow(image, cmap="gray", vmin=low, vmax=high)
        ax.set(title=f"--center {center:g}", xticks=[], yticks=[])
    figure.suptitle(f"{scan.path.name}: slice {index} by FBP", parse_math=False)
    pixels = np.clip(max(images[0].shape), _LARGEST_PANEL / 2, _LARGEST_PANEL)
    with whole_file(args.output, before) as draft:
        figure.savefig(draft, format="png", dpi=pixels / _PANEL_INCHES)
    if not args.quiet:
        print(f"wrote {args.output}")
