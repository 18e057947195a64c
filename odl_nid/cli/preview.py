"""``odl-nid preview``."""

from argparse import Namespace

import numpy as np
from matplotlib.figure import Figure

from odl_nid._base.files import whole_file
from odl_nid._base.orientation import to_image
from odl_nid._base.progress import Progress
from odl_nid.cli.scans import load, recipe_options
from odl_nid.io.output import check_output
from odl_nid.model.effects.wishes import Wishes
from odl_nid.recipes.planning import previews
from odl_nid.recipes.request import Request
from odl_nid.volumes.instrument import Instrument
from odl_nid.volumes.tasks import band_of, busiest_slice

_FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0)


def preview(args: Namespace) -> None:
    scan, options = load(args), recipe_options(args)
    options["effects"] = Wishes.read(options["effects"], tries_all=True)
    request = Request(**options)
    before = check_output(args.output, (".png",), scan.files, args.overwrite)
    index = busiest_slice(scan)
    part, quiet = scan.part(rows := range(index, index + 1)), Progress()
    instrument = Instrument.fitted(scan, band_of(scan, 0), scan._wishes(request.wishes), quiet)
    _, windows = previews(instrument.corrected(scan, rows, part, quiet)[0], request, _FACTORS)
    if part.setup.is_volume:
        windows = [each[..., part.setup.margins()[2][0]] for each in windows]
    titles = ["FBP", *(f"--strength {factor * args.strength:g}" for factor in _FACTORS)]
    low, high = np.percentile(windows[1 + _FACTORS.index(1.0)], [0.1, 99.9])
    room = 0.1 * (high - low)
    figure = Figure(figsize=(13.5, 9.6), layout="constrained")
    for ax, title, window in zip(figure.subplots(2, 3).flat, titles, windows):
        ax.imshow(to_image(window), cmap="gray", vmin=low - room, vmax=high + room)
        ax.set(title=title, xticks=[], yticks=[])
    size = "×".join(map(str, windows[0].shape))
    figure.suptitle(f"{scan.path.name}: {size} cells of slice {index}")
    with whole_file(args.output, before) as draft:
        figure.savefig(draft, format="png")
    if not args.quiet:
        print(f"wrote {args.output}")
