"""``odl-nid preview``."""

from argparse import Namespace

import numpy as np

from odl_nid._base.files import whole_file
from odl_nid._base.orientation import to_image
from odl_nid._base.progress import Progress
from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.auto.choose import choose
from odl_nid.auto.request import Request
from odl_nid.cli.centers import preview_centers
from odl_nid.cli.scans import load, request_of
from odl_nid.io.output import check_output
from odl_nid.methods.base import Latitude, Plan
from odl_nid.methods.fbp import FBP
from odl_nid.methods.outer import hardened
from odl_nid.methods.solving import first_image
from odl_nid.model.measurement import Measurement
from odl_nid.model.problem.busiest import Window, busiest, edges_in
from odl_nid.reports.figure import figure_with_changes
from odl_nid.runs.plan import corrections_for
from odl_nid.runs.rows import busiest_slice, measurement_of
from odl_nid.volumes.changes import changes_in
from odl_nid.volumes.tasks import Recipe

_FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0)
_SIDE = 256


def _windows(measurement: Measurement, request: Request) -> tuple[Window, list[Array]]:
    """Return a busy window of the grid, and in it the image at each strength."""
    latitude = Latitude(Progress(), sign=True, fine_grid=measurement.given.can_refine())
    measurement, plan = choose(measurement, request, latitude)
    problem = plan.bounded(hardened(measurement, plan).first())
    rough, shape = first_image(problem), problem.domain.shape
    cells = within = busiest(edges_in(rough.x.reshape(shape)), (_SIDE, _SIDE, *shape[2:]))
    if plan.method.is_iterative(plan):  # It can solve the window alone.
        problem, within = problem.window(cells, rough.x, rough.residual)[0], ()

    def image(factor: float) -> Array:
        solution = plan.method.solve(problem, plan.stronger(factor), Progress())
        return solution.on_grid_of(problem, solution.x)[within]

    return cells, parallel(image, _FACTORS)


def preview(args: Namespace) -> None:
    if args.centers:
        return preview_centers(args)
    scan, pipeline = load(args)
    request = request_of(args, pipeline)
    before = check_output(args.output, (".png",), scan.files, args.overwrite)
    scan, effects, _ = corrections_for(scan, request, 0)
    index = busiest_slice(scan)
    part = scan.part(rows := range(index, index + 1))
    cells, windows = _windows(measurement_of(scan, effects, rows, part)[0], request)
    plain, changes = changes_in(scan, Recipe(Plan(FBP), effects), index)
    if part._sizes.is_volume:
        below = part._sizes.margins()[2][0] - (cells[2].start or 0)
        windows = [each[..., np.clip(below, 0, each.shape[2] - 1)] for each in windows]
    # The window is one of the grid, which may be wider than the image.
    windows.insert(0, np.pad(plain[::-1].T, part._sizes.margins()[:2])[cells[:2]])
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
