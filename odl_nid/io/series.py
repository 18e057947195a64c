"""Numbered series of files or datasets."""

import glob
import re
from collections import defaultdict

import numpy as np

from odl_nid._base.validate import Array

_MOST_PRESENT = 0.8  # of the steps between numbers, for the others to be gaps
NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")


def runs_among(names: list[str]) -> dict[str, list[str]]:
    """Group names that differ only in their numbers, under a pattern for each group."""
    groups, runs = defaultdict(list), {}
    for name in names:
        groups[tuple(NUMBER.split(name)[::2])].append(name)
    while groups:
        members = groups.popitem()[1]
        parts = [NUMBER.split(name) for name in members]
        values = [set(each) for each in zip(*parts)]
        varying = [k for k, each in enumerate(values) if len(each) > 1]
        # Several scans in one folder each run through the same last numbers.
        if (
            len(varying) > 1
            and 8 <= len(values[varying[-1]]) <= len(members) / len(values[varying[0]]) * 1.2
            and len(values[varying[0]]) < 8
        ):
            for name, each in zip(members, parts):
                groups[each[0], each[varying[0]], *each[2::2], *each[1 : varying[0]]].append(name)
            continue
        wild = {k: "[-0-9]*" if any(n[0] == "-" for n in values[k]) else "[0-9]*" for k in varying}
        runs["".join(wild.get(k, glob.escape(part)) for k, part in enumerate(parts[0]))] = members
    return dict(sorted(runs.items()))


def numbering(names: list[str]) -> Array | None:
    """Return each name's place in a numbered series from which some are missing, or else None."""
    numbers = [re.findall(r"\d+", name) for name in names]
    if len({len(each) for each in numbers}) > 1 or not numbers[0]:
        return None
    varying = [column for column in zip(*numbers) if len(set(column)) > 1]
    if len(varying) != 1 or max(map(len, varying[0])) > 12:
        return None
    values = np.array([int(each) for each in varying[0]])
    steps = np.diff(values)
    step = int(steps.min())
    if step < 1 or np.any(steps % step) or not _MOST_PRESENT <= np.mean(steps == step) < 1:
        return None
    places = (values - values[0]) // step
    return places if places[-1] < 2 * len(places) else None
