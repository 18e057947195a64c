"""The back end for ODL's ``RayTransform``."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

from odl_nid._base.layout import Element, Layout, Space, grid_of
from odl_nid._base.pickling import PickledByArguments
from odl_nid._base.validate import Array, one_of, whole
from odl_nid.operators.base import Adjoint, weighted_transpose
from odl_nid.operators.ray.beam import read_beam
from odl_nid.operators.ray.curved import CurvedProjector, is_curved
from odl_nid.operators.ray.models import MODELS, Matrix, projection_matrix


class CpuProjector(PickledByArguments):
    """A back end for ODL's ``RayTransform`` that runs on the CPU, with an exact adjoint.

    Pass the class as ``impl``, or call `ray_transform`, which describes the geometries and
    the other arguments.
    """

    _model = "lengths"  # For pickles that hold none.

    def __init__(
        self,
        geometry: Any,
        vol_space: Space,
        proj_space: Space,
        rays_per_bin: int | Sequence[int] = 1,
        model: str = "lengths",
    ) -> None:
        self._geometry, self._domain, self._range = geometry, Layout(vol_space), Layout(proj_space)
        counts = np.broadcast_to(rays_per_bin, geometry.det_partition.ndim)
        self._rays_per_bin = tuple(whole("rays_per_bin", count, 1) for count in counts)
        one_of("model", model, MODELS)
        self._model = model
        if is_curved(geometry):
            self._matrix = CurvedProjector(geometry, grid_of(vol_space), self._rays_per_bin)
        else:
            self._beam = read_beam(geometry, grid_of(vol_space), self._rays_per_bin)

    def _arguments(self) -> dict[str, Any] | None:
        if not hasattr(self, "_geometry"):  # An earlier release stored only the rays.
            return None
        return {
            "geometry": _picklable(self._geometry),
            "vol_space": self._domain.space,
            "proj_space": self._range.space,
            "rays_per_bin": self._rays_per_bin,
            "model": self._model,
        }

    @cached_property
    def _matrix(self) -> Matrix:
        """Set up on first use, since a recipe may never need more than the geometry."""
        return projection_matrix(self._beam, grid_of(self._domain.space), self._model)

    def call_forward(self, x: Element, out: Element | None = None) -> Element:
        """Return the line integrals of ``x``."""
        image = np.require(self._domain.array(x), requirements="W")
        return _deliver(self._range.element(self._on_parts(self._matrix.forward, image)), out)

    def call_backward(self, y: Element, out: Element | None = None) -> Element:
        """Return the exact adjoint of `call_forward`, applied to ``y``."""
        transpose = partial(self._on_parts, self._matrix.transpose)
        return _deliver(weighted_transpose(transpose, y, self._domain, self._range), out)

    def _on_parts(self, product: Callable[[Array], Array], values: Array) -> Array:
        """Real and imaginary parts are projected alike."""
        if self._domain.is_complex:
            return np.stack([product(part) for part in values])
        return product(values)


def _deliver(result: Element, out: Element | None) -> Element:
    if out is None:
        return result
    out.data[...] = result.data
    return out


def _no_shift(ndim: int, angle: Any) -> Any:
    return np.zeros((1, ndim))


def _picklable(geometry: Any) -> Any:
    """Return the geometry without the local functions that ODL puts into it."""
    geometry = copy.copy(geometry)
    for name, value in vars(geometry).items():
        if name.endswith("shift_func") and getattr(value, "__module__", "").startswith("odl."):
            setattr(geometry, name, partial(_no_shift, geometry.ndim))
    return geometry


class _RayTransform(tomo.RayTransform):
    """ODL's operator, without the local classes and functions that keep it from pickling."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_geometry": _picklable(self.geometry)}

    def _call_adjoint(self, y: Element) -> Element:
        return self.get_impl().call_backward(y)

    @property
    def adjoint(self) -> odl.Operator:
        return _BackProjection(self)


class _BackProjection(Adjoint):
    @property
    def geometry(self) -> Any:
        return self.adjoint.geometry


def ray_transform(
    space: Space, geometry: Any, *, rays_per_bin: int | Sequence[int] = 1, model: str = "lengths"
) -> Any:
    """Return an ODL ``RayTransform`` that runs on `CpuProjector`.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        A uniform 2-D or 3-D grid, real or complex.
    geometry
        ODL's ``Parallel2dGeometry``, ``FanBeamGeometry``, ``Parallel3dAxisGeometry`` or
        ``ConeBeamGeometry`` (circular or helical), with a flat or curved detector; or the
        ``geometry`` of any `Scan`.
    rays_per_bin : int, or one per detector axis
        Each sample is the mean of this many rays, spread evenly over its bin.
    model : {"lengths", "fast"}
        ``lengths`` is the paper's: each ray's exact path length in each cell. ``fast`` projects
        parallel beams with even bins by the Fourier slice theorem, and cone beams that turn about z
        by interpolating whole columns of cells. Other rays through a volume get Joseph's
        method, and fan beams keep ``lengths``.

    Examples
    --------
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (16, 16))
    >>> geometry = odl.applications.tomo.parallel_beam_geometry(space, num_angles=10)
    >>> nid.ray_transform(space, geometry).range.shape[0]
    10
    """
    Layout(space)
    samples = tomo.RayTransform(space, geometry, impl=CpuProjector).range
    return ray_transform_onto(space, geometry, samples, rays_per_bin, model)


def ray_transform_onto(
    space: Space, geometry: Any, samples: Space, rays_per_bin: Any, model: str = "lengths"
) -> Any:
    """Like `ray_transform`, onto a given space of samples."""
    projector = CpuProjector(geometry, space, samples, rays_per_bin, model)
    return _RayTransform(space, geometry, impl=projector, proj_space=samples)


def is_ours(operator: Any) -> bool:
    """Tell whether an operator is a ray transform on our own back end, with nothing overridden."""
    plain = type(operator) in (tomo.RayTransform, _RayTransform)
    return plain and type(operator.get_impl()) is CpuProjector


def sampling_of(operator: Any) -> tuple[tuple[int, ...], str]:
    """Return a ``RayTransform``'s rays per bin and its model, or ours if its back end is not."""
    if is_ours(operator):
        return operator.get_impl()._rays_per_bin, operator.get_impl()._model
    return (1, 1), "lengths"
