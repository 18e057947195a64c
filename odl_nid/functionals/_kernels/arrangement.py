"""How the kernels see an image: as (channels, n0, n1, n2), with a long last axis."""

from odl_nid._base.transpose import transposed
from odl_nid._base.validate import Array

#: Where the axes of a 1-D, 2-D or 3-D grid stand among the kernels' three.
AXES = {1: [2], 2: [0, 2], 3: [0, 1, 2]}


class Arrangement:
    """Missing dimensions become axes of length 1, and a thin last axis trades places.

    Kernels vectorise along the last axis, which in a slab of a few slices would be too short.
    ``thin`` is the greatest length for which that costs a kernel more than the swap does.
    """

    def __init__(self, shape: tuple[int, ...], sides: Array, thin: int) -> None:
        if len(shape) not in AXES:
            raise ValueError(f"this functional takes grids of 1 to 3 dimensions, got {len(shape)}")
        self._given = shape
        self._swapped = len(shape) > 1 and shape[-1] <= thin and 2 * shape[-1] <= shape[-2]
        order = [*range(len(shape) - 2), -1, -2] if self._swapped else list(range(len(shape)))
        #: The grid's shape and cell sides, in the new order.
        self.grid_shape, self.sides = tuple(shape[k] for k in order), sides[order]
        self.axes = AXES[len(shape)]
        self.shape = tuple(dict(zip(self.axes, self.grid_shape)).get(k, 1) for k in range(3))

    def enter(self, flat: Array) -> Array:
        """Return a flat image as (channels, n0, n1, n2)."""
        if self._swapped:
            flat = transposed(flat.reshape(-1, *self._given))
        return flat.reshape(-1, *self.shape)

    def leave(self, image: Array) -> Array:
        """Undo `enter`."""
        if self._swapped:
            image = transposed(image.reshape(-1, *self.grid_shape))
        return image.reshape(-1)
