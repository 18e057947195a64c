"""The report as one PNG figure."""

from pathlib import Path
from textwrap import fill

from odl_nid.plots import report_figure
from odl_nid.reports.contents import Middle


def write_figure(path: Path, middle: Middle, method: str, warnings: list[str]) -> None:
    figure = report_figure(*middle, method)
    lines = "\n".join(fill(each, 130) for each in warnings)
    figure.suptitle(lines, color="firebrick", fontsize=11, parse_math=False)
    figure.savefig(path, format="png")
