"""Kernels for squared gradient magnitudes, and for the divergence that is their exact adjoint.

Images are (channels, n0, n1, n2), as arrangement.py makes them. A stencil is a tuple of signs, one
per real axis: +1 for the forward difference and −1 for the backward one. ``factors`` holds 1/h² per
real axis. At a border, a cell stands in for its missing neighbour.

The inside of a line is done in SIMD vectors, of which the last may overlap the one before it. The
same code, one lane wide, does the two ends and lines too short for a vector.
"""

from collections.abc import Iterator
from typing import Any

from numba.core import cgutils
from numba.extending import intrinsic

from odl_nid._base.jit import borrowed, kernel
from odl_nid._base.simd import Emitter, emit
from odl_nid._base.validate import Array
from odl_nid.functionals._kernels.arrangement import AXES

Stencils = tuple[tuple[int, ...], ...]
WIDTH = 16


def _axes(e: Emitter, stencils: Any, steps: Any, factors: Any, width: int) -> Iterator[Any]:
    """Yield each real axis, its factor, its two steps, and which stencils look forward along it."""
    signs = [cgutils.unpack_tuple(e.builder, s) for s in cgutils.unpack_tuple(e.builder, stencils)]
    for k, axis in enumerate(AXES[len(signs[0])]):
        both = [e.extract_value(steps, 2 * axis + side) for side in (0, 1)]
        forward = [e.icmp_signed(">", each[k], each[k].type(0)) for each in signs]
        yield axis, e.splat(e.item(factors, k), width), both, forward


def _squares(width: int) -> Any:
    def body(
        e: Emitter, x: Any, stencils: Any, factors: Any, steps: Any, places: Any, out: Any
    ) -> None:
        at, to, plane, size, channels = cgutils.unpack_tuple(e.builder, places)

        def squares(cells: Any) -> list[Any]:
            centre = e.read(cells, 0, width)
            totals = [centre.type([0.0] * width)] * stencils.type.count
            for _, factor, (behind, ahead), forward in _axes(e, stencils, steps, factors, width):
                for s, onward in enumerate(forward):
                    change = e.fsub(e.read(cells, e.select(onward, ahead, behind), width), centre)
                    totals[s] = e.muladd(e.fmul(factor, change), change, totals[s])
            return totals

        targets = [e.add(to, e.mul(plane, plane.type(s))) for s in range(stencils.type.count)]
        for square, target in zip(squares(e.at(x, at)), targets):
            e.write(square, out, target)
        with cgutils.for_range(e.builder, channels, start=channels.type(1)) as channel:
            cells = e.at(x, e.add(at, e.mul(channel.index, size)))
            for square, target in zip(squares(cells), targets):
                e.add_to(square, out, target)

    @intrinsic
    def typed(
        _: Any, x: Any, stencils: Any, factors: Any, steps: Any, places: Any, out: Any
    ) -> Any:
        return emit(body, x, stencils, factors, steps, places, out)

    return typed


def _flows(width: int) -> Any:
    def body(
        e: Emitter, x: Any, slopes: Any, stencils: Any, factors: Any, steps: Any, places: Any,
        out: Any, stiffness: Any,
    ) -> None:  # fmt: skip
        at, own, plane, stiffen = cgutils.unpack_tuple(e.builder, places)
        here, count = at.type(0), stencils.type.count
        centre = e.read(x, at, width)
        flow = zero = centre.type([0.0] * width)
        lines = [e.at(slopes, e.add(own, e.mul(plane, at.type(s)))) for s in range(count)]
        faces = []
        for axis, factor, both, forward in _axes(e, stencils, steps, factors, width):
            for side, step in enumerate(both):
                # A face conducts with the φ of whichever of its two cells looks across it.
                across = step if axis else e.mul(step, at.type(count))
                choices = (here, across) if side else (across, here)
                face, *others = (
                    e.read(line, e.select(onward, *choices), width)
                    for line, onward in zip(lines, forward)
                )
                for other in others:
                    face = e.fadd(face, other)
                face = e.fmul(face, e.select(e.icmp_signed("==", step, here), zero, factor))
                flow = e.muladd(face, e.fsub(centre, e.read(x, e.add(at, step), width)), flow)
                faces.append(face)
        e.write(flow, out, at)
        with e.if_then(e.icmp_signed(">", stiffen, here)):
            total = zero
            for face in faces:
                total = e.fadd(total, e.select(e.fcmp_ordered("<", face, zero), e.fneg(face), face))
            e.write(total, stiffness, at)

    @intrinsic
    def typed(
        _: Any, x: Any, slopes: Any, stencils: Any, factors: Any, steps: Any, places: Any,
        out: Any, stiffness: Any,
    ) -> Any:  # fmt: skip
        return emit(body, x, slopes, stencils, factors, steps, places, out, stiffness)

    return typed


_square_many, _square_one = _squares(WIDTH), _squares(1)
_flow_many, _flow_one = _flows(WIDTH), _flows(1)


@kernel
def _steps(index: int, count: int, stride: int) -> tuple[int, int]:
    """Return the way to a cell's two neighbours along an axis, or 0 for a missing one."""
    return -stride if index > 0 else 0, stride if index + 1 < count else 0


@kernel
def squared_magnitudes(
    x: Array, stencils: Stencils, factors: Array, start: int, stop: int, out: Array
) -> None:
    """Fill ``out``, a flat (rows, stencils, n1, n2), for some rows."""
    x, factors, out = borrowed(x), borrowed(factors), borrowed(out)
    channels, n0, n1, n2 = x.shape
    plane, wide = n1 * n2, n2 >= WIDTH + 2
    sizes = plane, n0 * plane, channels
    for i in range(start, stop):
        for j in range(n1):
            outer = _steps(i, n0, plane) + _steps(j, n1, n2)
            at, to = i * plane + j * n2, (i - start) * len(stencils) * plane + j * n2
            for first in range(1, n2 - 1 if wide else 0, WIDTH):
                k = min(first, n2 - 1 - WIDTH)
                _square_many(x, stencils, factors, outer + (-1, 1), (at + k, to + k) + sizes, out)
            for k in range(0, n2, n2 - 1 if wide else 1):
                steps = outer + _steps(k, n2, 1)
                _square_one(x, stencils, factors, steps, (at + k, to + k) + sizes, out)


@kernel
def outflow(
    x: Array, slopes: Array, stencils: Stencils, factors: Array, start: int, stop: int, out: Array,
    stiffness: Array,
) -> None:  # fmt: skip
    """Fill some rows of ``out`` with Σ over stencils of ∇*(φ∇x).

    ``slopes`` holds φ, laid out like the magnitudes, for these rows and their neighbours. A cell's
    ``stiffness`` is the sum of the conductances of its faces. It is left out if that is empty.
    """
    x, slopes, factors = borrowed(x), borrowed(slopes), borrowed(factors)
    out, stiffness = borrowed(out), borrowed(stiffness)
    channels, n0, n1, n2 = x.shape
    plane, wide = n1 * n2, n2 >= WIDTH + 2
    for c in range(channels):
        for i in range(start, stop):
            for j in range(n1):
                outer = _steps(i, n0, plane) + _steps(j, n1, n2)
                at = (c * n0 + i) * plane + j * n2
                own = (i - max(start - 1, 0)) * len(stencils) * plane + j * n2
                for first in range(1, n2 - 1 if wide else 0, WIDTH):
                    k = min(first, n2 - 1 - WIDTH)
                    steps, places = outer + (-1, 1), (at + k, own + k, plane, stiffness.size)
                    _flow_many(x, slopes, stencils, factors, steps, places, out, stiffness)
                for k in range(0, n2, n2 - 1 if wide else 1):
                    steps = outer + _steps(k, n2, 1)
                    places = at + k, own + k, plane, stiffness.size
                    _flow_one(x, slopes, stencils, factors, steps, places, out, stiffness)
