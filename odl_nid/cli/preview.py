"""``odl-nid preview``."""

from argparse import Namespace

import numpy as np

from odl_nid._base.files import whole_file
from odl_nid._base.orientation import to_image
from odl_nid.cli.centers import preview_centers
from odl_nid.cli.scans import load, request_of
from odl_nid.io.output import check_output
from odl_nid.recipes.families import FILTERED
from odl_nid.recipes.plan import Plan
from odl_nid.recipes.planning import previews
from odl_nid.reports.figure import figure_with_changes
from odl_nid.volumes.automation import corrections_for
from odl_nid.volumes.changes import changes_in
from odl_nid.volumes.rows import measurement_of
from odl_nid.volumes.tasks import Recipe, busiest_slice

_FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0)


def preview(args: Namespace) -> None:
    if args.centers:
        return preview_centers(args)
    scan, pipeline = load(args)
    request = request_of(args, pipeline)
    before = check_output(args.output, (".png",), scan.files, args.overwrite)
    scan, effects, _ = corrections_for(scan, request, 0)
    index = busiest_slice(scan)
    part = scan.part(rows := range(index, index + 1))
    cells, windows = previews(measurement_of(scan, effects, rows, part)[0], request, _FACTORS)
    plain, changes = changes_in(scan, Recipe(Plan(FILTERED), effects), index)
    if part.setup.is_volume:
        below = part.setup.margins()[2][0] - (cells[2].start or 0)
        windows = [each[..., np.clip(below, 0, each.shape[2] - 1)] for each in windows]
    # The window is one of the grid, which may be wider than the image.
    windows.insert(0, np.pad(plain[::-1].T, part.setup.margins()[:2])[cells[:2]])
    titles = ["plain FBP", *(f"--strength {factor * args.strength:g}" for factor in _FACTORS)]
    low, high = np.percentile(windows[1 + _FACTORS.index(1.0)], [0.1, 99.9])
    room = 0.1 * (high - low)
    figure, top = figure_with_changes(13.5, 9.6, changes)
    for ax, title, window in zip(top.subplots(2, 3).flat, titles, windows):
        ax.imshow(to_image(window), cmap="gray", vmin=low - room, vmax=high + room)
        ax.set(title=title, xticks=[], yticks=[])
    size = "×".join(map(str, windows[0].shape))
    figure.suptitle(f"{scan.path.name}: {size} cells of slice {index}", parse_math=False)
    with whole_file(args.output, before) as draft:
        figure.savefig(draft, format="png")
    if not args.quiet:
        print(f"wrote {args.output}")
