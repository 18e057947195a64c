"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import intrinsic

from odl_nid._base.kernel_cache import KernelCache

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on first use, and keep the code on disk if any place is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


@intrinsic
def borrowed(_: Any, array: Any) -> Any:
    """Return a kernel's array argument without its reference count.

    Every slice of an array changes that count atomically, and threads that share the array then
    fight over one cache line. The caller keeps the array alive.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, value=values[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), generate
