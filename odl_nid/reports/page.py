"""The report as one HTML page that needs no network. All that comes from files is escaped."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from odl_nid.evidence.assess import Evidence
from odl_nid.io.writers import Stack
from odl_nid.model.effects.base import Effect
from odl_nid.reports import charts
from odl_nid.reports.contents import Middle, evidence_lines


def _scale_bar(width: float, unit: str) -> str:
    power = 10 ** math.floor(math.log10(width / 3))
    length = max(step * power for step in (1, 2, 5) if step * power <= width / 2.99)
    return f'<div class="bar" style="width: {length / width:.3%}">{length:g} {escape(unit)}</div>'


def _figure(address: str | None, caption: str, style: str = "", below: str = "") -> str:
    image = f'<img alt="{escape(caption)}" style="{style}" src="{address}">' if address else ""
    return f"<figure>{image}{below}<figcaption>{escape(caption)}</figcaption></figure>"


def _cuts(stack: Stack, middle: Middle, limits: Any, bar: str) -> str:
    if len(stack.shape) < 3:
        return ""
    count, rows, columns = stack.shape
    lines = [(each[rows // 2].copy(), each[:, columns // 2].copy()) for each in stack.slices()]
    across, along = map(np.array, zip(*lines))
    upright = f"aspect-ratio: {columns * stack.cell[0] / (count * stack.cell[1]):.5f}"
    cuts = [
        (middle.image, f"Slice {count // 2}", ""),
        (across, f"Through row {rows // 2}, with slice 0 on top", upright),
        (along, f"Through column {columns // 2}, with slice 0 on top", upright),
    ]
    figures = (_figure(charts.picture(cut, *limits), text, style, bar) for cut, text, style in cuts)
    return f'<h2>Three cuts</h2><div class="row cut">{"".join(figures)}</div>'


def _error(middle: Middle) -> str:
    if middle.error is None:
        return ""
    caption = (
        "The error that the network expects in each cell. It knows only the noise and the missing "
        "data, and cannot see a wrong geometry or an uncorrected fault."
    )
    figure = _figure(charts.coloured(middle.error, False), caption)
    return f'<h2>The expected error</h2><div class="row">{figure}</div>'


def _evidence(evidence: Evidence | None, unit: str) -> str:
    if evidence is None:
        return "<h2>Evidence</h2><p>None was gathered. Add <code>--evidence</code> for it.</p>"
    rows = (
        f"<tr><td>{escape(name)}</td><td>{escape(value)}</td></tr>"
        for name, value in evidence_lines(evidence._as_values(), unit)
    )
    halves = {"halves": evidence.correlation}
    figures = [
        _figure(
            charts.curves(evidence.recovered, f"size ({unit})", "contrast that comes back", 0.5),
            "Features that were planted in the data where the image is flat. Grains are a quarter "
            "denser than their surroundings. Beside edges and other pores, less may come back.",
        ),
        _figure(
            charts.curves(halves, f"cycles per {unit}", "correlation", 1 / 3),
            "Two halves of the views. Both are smoothed alike, so agreement shows that an edge is "
            "repeatable, and not that small features survive.",
        ),
        _figure(
            charts.coloured(evidence.noise_map, False),
            "The noise's standard deviation. It leaves out the bias, so a smooth image can have "
            "little noise and still be wrong.",
        ),
        _figure(
            charts.coloured(evidence.left_out_map, True),
            "What the data show beyond their noise and the image lacks. Detail below the noise "
            "cannot appear here.",
        ),
    ]
    return (
        f'<h2>Evidence</h2><table>{"".join(rows)}</table><div class="row">{"".join(figures)}</div>'
    )


def _effects(effects: Sequence[Effect]) -> str:
    if not effects:
        return "<h2>The scanner's effects</h2><p>None was fitted to the whole scan.</p>"
    figures = (_figure(charts.effect_plot(e), f"{e.name}: {e.describe()}") for e in effects)
    return f'<h2>The scanner\'s effects</h2><div class="row">{"".join(figures)}</div>'


def _changes(middle: Middle) -> str:
    figures = (
        _figure(charts.coloured(each.image, True), f"{each.name}: {each.text}")
        for each in middle.changes
    )
    return (
        "<h2>What each step changed</h2><p>Each picture is what one step adds to the FBP. It "
        "should look like the fault, and not like the object's own detail.</p>"
        f'<div class="row">{"".join(figures)}</div>'
    )


def write_page(
    path: Path,
    record: Mapping[str, Any],
    stack: Stack,
    middle: Middle,
    effects: Sequence[Effect],
    evidence: Evidence | None,
) -> None:
    unit, limits = stack.unit or "pixels", np.percentile(middle.image, [0.1, 99.9])
    bar = _scale_bar(stack.shape[-1] * stack.cell[0], unit)
    notes = [*record["input"]["notes"], *record["notes"]]
    page = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8")).substitute(
        title=escape(Path(record["input"]["path"]).name),
        warnings="".join(f'<p class="warning">{escape(each)}</p>' for each in record["warnings"]),
        image=charts.picture(middle.image, *limits),
        fbp=charts.picture(middle.fbp, *limits),
        bar=bar,
        method=escape(f"the result ({record['choices']['method']})"),
        range="{:.3g} to {:.3g}".format(*limits),
        sections=_cuts(stack, middle, limits, bar)
        + _error(middle)
        + _changes(middle)
        + _evidence(evidence, unit)
        + _effects(effects),
        notes="".join(f"<li>{escape(each)}</li>" for each in notes),
        command=escape(record["command"]),
        version=escape(record["odl_nid"]),
    )
    path.write_text(page, encoding="utf-8", errors="replace")
