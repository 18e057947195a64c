"""ODL elements as flat NumPy arrays. Hot loops use these, since element arithmetic is slow."""

from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import odl
from odl.backends.arrays.npy_tensors import NumpyTensorSpace

from odl_nid._base.validate import Array
from odl_nid._base.vectors import add_up, dot

Space = Any
Element = Any


def _constant_or_array(weighting: Any) -> Any:
    if hasattr(weighting, "const"):
        return float(weighting.const)
    if hasattr(weighting, "array"):
        return np.asarray(weighting.array, dtype=float)
    raise ValueError(f"spaces with a custom inner product are not supported, got {weighting!r}")


def _cell_weights(space: Space) -> Any:
    weights = _constant_or_array(space.weighting)
    if isinstance(space, odl.DiscretizedSpace) and space.is_uniform:
        # ODL counts only the part of a boundary cell that lies inside the domain.
        for axis, (first, last) in enumerate(space.partition.boundary_cell_fractions):
            if not np.allclose([first, last], 1):
                weights = np.array(np.broadcast_to(weights, space.shape))
                along = np.moveaxis(weights, axis, 0)
                along[0] *= first
                along[-1] *= last
    return weights if np.isscalar(weights) else weights.ravel()


class Layout:
    """How one space's elements map to flat arrays, and the space's inner product on those.

    ``weights`` is a float, or a flat array where cells differ in weight. A complex space has two
    real channels: the real parts, and then the imaginary ones. The elements of a PyTorch space
    share their memory with the arrays.
    """

    is_complex = is_torch = False

    def __init__(self, space: Space) -> None:
        self.space = space
        self.parts: list[Layout] = []
        self.shape: tuple[int, ...]
        self.dtype: np.dtype[Any]
        self.weights: Any
        if isinstance(space, odl.ProductSpace):
            self.parts = [Layout(part) for part in space]
            self.is_complex = self.parts[0].is_complex
            self.is_torch = any(part.is_torch for part in self.parts)
            self.size: int = sum(part.size for part in self.parts)
            self.dtype = np.result_type(*(part.dtype for part in self.parts))
            same = len({part.shape for part in self.parts}) == 1
            self.shape = (len(self.parts), *self.parts[0].shape) if same else (self.size,)
            factors = np.broadcast_to(_constant_or_array(space.weighting), len(self.parts))
            each = [factor * part.weights for factor, part in zip(factors, self.parts)]
            if all(np.isscalar(weight) and weight == each[0] for weight in each):
                self.weights = float(each[0])
            else:
                self.weights = np.concatenate(
                    [np.broadcast_to(weight, part.size) for weight, part in zip(each, self.parts)]
                )
            return
        if not hasattr(space, "shape") or not hasattr(space, "dtype"):
            raise TypeError(f"expected an ODL space such as odl.uniform_discr(...), got {space!r}")
        self.is_torch = getattr(space, "impl", "numpy") != "numpy"
        space = on_numpy(space)
        self.shape = tuple(int(count) for count in space.shape)
        self.size = int(space.size)
        self.dtype = np.dtype(space.dtype)
        if self.dtype.kind == "c":
            real, self.is_complex = Layout(space.real_space), True
            self.shape, self.size, self.dtype = (2, *real.shape), 2 * real.size, real.dtype
            self.weights = real.weights if real.uniform else np.tile(real.weights, 2)
            return
        if self.dtype not in (np.float32, np.float64):
            raise ValueError(f"the space must hold float32 or float64, got {self.dtype}")
        self.weights = _cell_weights(space)

    @property
    def uniform(self) -> bool:
        """Whether all cells weigh the same."""
        return isinstance(self.weights, float)

    def leaves(self) -> list["Layout"]:
        """Return the parts that are no products, in their order."""
        return [leaf for part in self.parts for leaf in part.leaves()] or [self]

    def is_imaginary(self) -> Array:
        """Tell for each entry of a flat array whether it is an imaginary part."""
        halves = [
            np.repeat([False, e.is_complex], -(-e.size // 2))[: e.size] for e in self.leaves()
        ]
        return np.concatenate(halves)

    def split(self, values: Array) -> list[Array]:
        """Return a view of a flat array for each part."""
        return [values.reshape(-1)[place] for place in self.places]

    @cached_property
    def places(self) -> list[slice]:
        """Where each part lies in a flat array."""
        ends = list(accumulate(part.size for part in self.parts))
        return [slice(end - part.size, end) for end, part in zip(ends, self.parts)]

    def flat(self, element: Element) -> Array:
        """Return the element's values, without a copy where possible."""
        if self.parts:
            return np.concatenate([part.flat(x) for part, x in zip(self.parts, element.parts)])
        if self.is_complex:
            return np.stack([(values := to_numpy(element)).real, values.imag]).reshape(-1)
        values = to_numpy(element) if self.is_torch else element.data
        return np.ascontiguousarray(values).reshape(-1)

    def array(self, element: Element) -> Array:
        """Like `flat`, in the space's shape."""
        return self.flat(element).reshape(self.shape)

    def element(self, values: Array) -> Element:
        """Return an element that holds ``values``, without a copy where possible."""
        if self.parts:
            pieces = self.split(values)
            return self.space.element([p.element(piece) for p, piece in zip(self.parts, pieces)])
        array, space = np.ascontiguousarray(values, self.dtype).reshape(self.shape), self.space
        if self.is_complex:
            array = (array[0] + 1j * array[1]).astype(np.result_type(self.dtype, np.complex64))
        if self.is_torch:
            writable = np.require(array, requirements="W")
            return space.element(space.array_namespace.from_dlpack(writable), copy=False)
        if type(space) is odl.DiscretizedSpace:
            # ODL's own checks would cost a tenth of a small problem's iteration.
            return space.element_type(space, space.tspace.element_type(space.tspace, array))
        if type(space) is NumpyTensorSpace and array.flags.writeable:
            return space.element_type(space, array)
        return space.element(array)

    def read(self, name: str, given: Any, copy: bool = True) -> Array:
        """Return a user's element or array as a flat one, after checking its shape."""
        if self.parts and isinstance(given, list | tuple) and len(given) == len(self.parts):
            return np.concatenate([part.read(name, each) for part, each in zip(self.parts, given)])
        values = to_numpy(given)
        if self.is_complex and values.dtype.kind in "biufc" and values.shape != self.shape:
            values = np.stack([values.real, values.imag], axis=min(len(self.parts), 1))
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, got {values.dtype}")
        if values.shape != self.shape:
            raise ValueError(f"{name} has shape {values.shape}, but {self.shape} is needed")
        with np.errstate(over="ignore"):
            return values.astype(self.dtype, order="C", copy=copy).reshape(-1)

    def inner(self, first: Array, second: Array) -> float:
        """Return the space's inner product of two flat arrays."""
        if self.uniform:
            return self.weights * dot(first, second)
        return dot(self.weights * first, second)

    def integral(self, values: Array) -> float:
        """Return the inner product of a flat array with one."""
        return self.weights * add_up(values) if self.uniform else dot(self.weights, values)

    def norm(self, values: Array) -> float:
        """Return the space's norm of a flat array."""
        return self.inner(values, values) ** 0.5


def on_numpy(space: Space) -> Space:
    """Return the NumPy space that is like ``space``."""
    if isinstance(space, odl.ProductSpace):
        parts = [on_numpy(part) for part in space]
        if all(new is old for new, old in zip(parts, space)):
            return space
        return odl.ProductSpace(*parts, weighting=_constant_or_array(space.weighting))
    if getattr(space, "impl", "numpy") == "numpy":
        return space
    _require_cpu(space.device)
    return space.to_impl("numpy")


def _require_cpu(device: Any) -> None:
    if str(device) != "cpu":
        raise TypeError(
            f"odl_nid computes on the CPU, but these values are on the device {str(device)!r}; "
            'make the space with device="cpu", or move the tensor there'
        )


def to_numpy(given: Any) -> Array:
    """Return an ODL element, a tensor, or anything array-like, as a NumPy array."""
    if isinstance(getattr(given, "space", None), odl.ProductSpace):
        if (layout := Layout(given.space)).is_complex and len(layout.shape) > 1:
            return np.stack([to_numpy(part) for part in given.parts])
        return layout.array(given)
    values = given.data if hasattr(given, "space") else given
    if hasattr(values, "detach"):
        _require_cpu(values.device)
        return values.detach().resolve_conj().resolve_neg().numpy()
    return np.asarray(values)


def grid_of(space: Space) -> Space:
    """Return the real NumPy grid that all channels of ``space`` share."""
    if not isinstance(space, odl.ProductSpace):
        return on_numpy(space.real_space if getattr(space, "is_complex", False) else space)
    first, *others = (
        grid_of(part) for part in (space.spaces[:1] if space.is_power_space else space)
    )
    if any(other != first for other in others):
        raise ValueError(f"all channels must lie on one grid, as in space ** 3; got {space!r}")
    return first


def cell_sides(space: Space) -> Array:
    """Return the cell lengths of a grid of up to four axes. Plain arrays have unit cells."""
    grid = grid_of(space)
    if not 1 <= grid.ndim <= 4:
        raise ValueError(f"the grid must have 1 to 4 dimensions, got {grid.ndim}")
    if not isinstance(grid, odl.DiscretizedSpace):
        return np.ones(grid.ndim)
    if not grid.is_uniform:
        raise ValueError("the grid must be uniform, as from odl.uniform_discr")
    return np.array(grid.cell_sides, dtype=float)
