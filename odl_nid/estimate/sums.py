"""Passes over all the views of a sample (views, columns, rows), each in one trip through memory."""

import numpy as np

from odl_nid._base.jit import kernel
from odl_nid._base.validate import Array

_RUN = 1024  # Pixels whose sums stay in the cache.


@kernel
def _add_products(courses: Array, first: Array, second: Array, out: Array) -> None:
    product = np.empty(_RUN, out.dtype)
    for start in range(0, out.shape[1], _RUN):
        for view in range(len(courses)):
            a = first[view % len(first), start : start + _RUN]
            b = second[view % len(second), start : start + _RUN]
            for i in range(len(a)):
                product[i] = a[i] * b[i]
            for k in range(len(out)):
                total, share = out[k, start : start + _RUN], courses[view, k]
                for i in range(len(total)):
                    total[i] += share * product[i]


def sums_over_views(courses: Array, first: Array, second: Array) -> Array:
    """Sum ``first`` times ``second`` over the views, weighted by each column of ``courses``."""
    pixels, factors = np.broadcast_shapes(first.shape, second.shape, (1, 1, 1))[1:], []
    for each in (np.reshape(a, (1, 1, 1, *a.shape)[-3:]) for a in (first, second)):
        if each[0].size == 1:
            courses, each = courses * each[:, 0], np.ones((1, 1, 1))
        if each.shape[1:] != pixels:
            each = np.broadcast_to(each, (len(each), *pixels))
        factors.append(np.require(each, courses.dtype, ["C", "W"]).reshape(len(each), -1))
    if len(factors[0]) == len(factors[1]) == 1:  # All views are alike.
        courses = courses.sum(axis=0, keepdims=True)
    out = np.zeros((courses.shape[1], factors[0].shape[1]), courses.dtype)
    _add_products(np.ascontiguousarray(courses), *factors, out)
    return out.reshape(-1, *pixels)


@kernel
def _means(data: Array, out: Array) -> None:
    last = len(data) - 1
    for view in range(len(data)):
        before, after = data[min(abs(view - 1), last)], data[last - abs(last - view - 1)]
        for i in range(len(before)):
            out[view, i] = (before[i] + after[i]) / 2


def between_neighbours(data: Array) -> Array:
    """Return the mean of the views before and after, which share no noise with a sample."""
    out = np.empty(data.shape, data.dtype)
    _means(
        np.require(data, requirements=["C", "W"]).reshape(len(data), -1), out.reshape(len(data), -1)
    )
    return out
