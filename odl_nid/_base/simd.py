"""Explicit SIMD for numba intrinsics, in LLVM's portable vector types.

LLVM lowers these to whatever the processor has (AVX-512, AVX2, SSE or NEON).
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

LANES = 8
INT32 = ir.IntType(32)


def has_wide_registers() -> bool:
    """Tell whether the code is compiled for AVX-512, with its 32 registers of 16 floats."""
    features = config.CPU_FEATURES
    return "+avx512f" in (codegen.get_host_cpu_features() if features is None else features)


class Emitter:
    """An LLVM builder with vector loads, stores and shuffles. Arrays are passed as pointers."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def __getattr__(self, name: str) -> Any:
        return getattr(self.builder, name)

    def at(self, pointer: Any, index: Any) -> Any:
        """Return the address ``index`` items after ``pointer``."""
        return self.builder.gep(pointer, [ir.IntType(64)(index) if type(index) is int else index])

    def item(self, pointer: Any, index: Any) -> Any:
        return self.builder.load(self.at(pointer, index))

    def read(self, pointer: Any, index: Any = 0, count: int = LANES) -> Any:
        kind = ir.VectorType(pointer.type.pointee, count).as_pointer()
        return self.builder.load(self.builder.bitcast(self.at(pointer, index), kind), align=4)

    def write(self, vector: Any, pointer: Any, index: Any = 0) -> None:
        target = self.builder.bitcast(self.at(pointer, index), vector.type.as_pointer())
        self.builder.store(vector, target, align=4)

    def add_to(self, vector: Any, pointer: Any, index: Any = 0) -> None:
        total = self.builder.fadd(self.read(pointer, index, vector.type.count), vector)
        self.write(total, pointer, index)

    def shuffle(self, first: Any, second: Any, order: Iterable[int]) -> Any:
        mask = list(order)
        return self.builder.shuffle_vector(first, second, ir.VectorType(INT32, len(mask))(mask))

    def splat(self, value: Any, count: int = LANES) -> Any:
        empty = ir.VectorType(value.type, count)(ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, value, INT32(0)), empty, [0] * count)

    def muladd(self, first: Any, second: Any, third: Any) -> Any:
        product = self.builder.fmul(first, second, flags=["contract"])
        return self.builder.fadd(product, third, flags=["contract"])

    def sqrt(self, vector: Any) -> Any:
        bits = 32 if isinstance(vector.type.element, ir.FloatType) else 64
        kind, name = ir.FunctionType(vector.type, [vector.type]), f"v{vector.type.count}f{bits}"
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.sqrt.{name}")
        return self.builder.call(function, [vector])

    def join(self, parts: Sequence[Any]) -> Any:
        """Return 2, 4 or 8 vectors of one length, end to end."""
        if len(parts) == 1:
            return parts[0]
        low, high = self.join(parts[: len(parts) // 2]), self.join(parts[len(parts) // 2 :])
        return self.shuffle(low, high, range(2 * low.type.count))

    def transpose(self, rows: Sequence[Any]) -> list[Any]:
        """Transpose each square block of 4 or 8 vectors, in rounds of two-vector shuffles."""
        rows, width = list(rows), rows[0].type.count
        gap = len(rows) // 2
        while gap:
            low = [n - gap + width if n & gap else n for n in range(width)]
            high = [n + width if n & gap else n + gap for n in range(width)]
            for k in range(len(rows)):
                if not k & gap:
                    pair = rows[k], rows[k + gap]
                    rows[k], rows[k + gap] = self.shuffle(*pair, low), self.shuffle(*pair, high)
            gap //= 2
        return rows


def emit(body: Callable[..., None], *kinds: Any) -> tuple[Any, Callable[..., Any]]:
    """Make an intrinsic's signature and code from ``body(emitter, *arguments)``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            cgutils.create_struct_proxy(kind)(context, builder, value=value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values)
        ]
        body(Emitter(builder), *arguments)
        return context.get_dummy_value()

    return types.void(*map(types.unliteral, kinds)), generate


@intrinsic
def scale_lanes(_: Any, target: Any, to: Any, source: Any, at: Any, factor: Any) -> Any:
    """Set the vector at ``to`` to ``factor`` times that at ``at``. Places count single items."""

    def body(e: Emitter, target: Any, to: Any, source: Any, at: Any, factor: Any) -> None:
        e.write(e.fmul(e.read(source, at), e.splat(factor)), target, to)

    return emit(body, target, to, source, at, factor)


@intrinsic
def add_lanes(_: Any, target: Any, to: Any, source: Any, at: Any, factor: Any) -> Any:
    """Like `scale_lanes`, but add to the vector at ``to``."""

    def body(e: Emitter, target: Any, to: Any, source: Any, at: Any, factor: Any) -> None:
        e.write(e.muladd(e.read(source, at), e.splat(factor), e.read(target, to)), target, to)

    return emit(body, target, to, source, at, factor)
