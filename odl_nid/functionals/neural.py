"""The network's step on an image of any size, in tiles."""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from odl_nid._base.layout import Space, cell_sides, grid_of
from odl_nid._base.threads import parallel, spans
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.convolution import convolve
from odl_nid.functionals.network import BLOCK, Network, Outcome, State
from odl_nid.functionals.network_file import Weights

# A tile's own cells, and those beside it that it is shown. A step needs 500 bytes for each.
_TILE_CELLS, _TILE_SLICES = 200_000, 24
_MARGIN, _MARGIN_SLICES = 16, 2
# Slices further apart than this many cell widths have little in common.
_MOST_STRETCH = 2.0


class _Cut(NamedTuple):
    """Along one axis: what a tile is shown, what it keeps, and where that lies in what it sees."""

    shown: slice
    kept: slice
    inner: slice


def is_image(space: Space) -> bool:
    """Tell whether a space is made of channels on one grid of two or three axes."""
    return grid_of(space).ndim in (2, 3)


def shape_in_channels(space: Space) -> tuple[int, ...]:
    """Return (channels, x, y, z), with a channel of −1 and with one slice for a 2-D grid."""
    return (-1, *grid_of(space).shape, 1)[:4]


def weights_for(space: Space, weights: Weights) -> Mapping[str, Array]:
    """Return the weights for volumes where neighbouring slices are near, else those for slices."""
    sides = cell_sides(space)
    is_deep = shape_in_channels(space)[3] > 1 and sides[2] <= _MOST_STRETCH * sides[0]
    return weights["volumes" if is_deep and "volumes" in weights else "slices"]


def _cuts(count: int, most: int, margin: int) -> list[_Cut]:
    cuts = []
    for start, stop in spans(count, math.ceil(count / most)):
        first, last = max(start - margin, 0), min(stop + margin, count)
        cuts.append(
            _Cut(slice(first, last), slice(start, stop), slice(start - first, stop - first))
        )
    return cuts


def _tiles(shape: tuple[int, ...]) -> list[tuple[_Cut, ...]]:
    channels, rows, columns, slices = shape
    side = max(math.isqrt(_TILE_CELLS // (channels * min(slices, _TILE_SLICES))), 4 * _MARGIN)
    across = _cuts(rows, side, _MARGIN), _cuts(columns, side, _MARGIN)
    return list(product(*across, _cuts(slices, _TILE_SLICES, _MARGIN_SLICES)))


def diffuse(weights: Mapping[str, Array], state: State, number: int) -> Outcome:
    """Return the network's step, on arrays with the axes (channel, x, y, z).

    Each ``number`` turns and shifts the image in another way, so that no grid of blocks shows.
    """
    network = Network(weights, np, convolve)
    shift = 3 * number % BLOCK, (5 * number + number // 2) % BLOCK
    outcome = Outcome(*(np.empty(state.fitted.shape, np.float32) for _ in Outcome._fields))
    of_channels = [each[None].astype(np.float32) for each in state[4:]]

    def run(tile: tuple[_Cut, ...]) -> None:
        shown, kept, inner = ((slice(None), *cuts) for cuts in zip(*tile))
        images = [np.moveaxis(each[shown], 3, 1)[None].astype(np.float32) for each in state[:4]]
        found = network.step(State(*images, *of_channels), 5 * number % 8, shift)
        for whole, part in zip(outcome, found):
            whole[kept] = np.moveaxis(part[0], 1, 3)[inner]

    parallel(run, _tiles(state.fitted.shape))
    return outcome
