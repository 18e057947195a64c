"""Checks for new penalties, functionals and operators.

Each returns the relative error that it found, or raises ``AssertionError`` saying what is wrong.
"""

from typing import Any

import numpy as np

from odl_nid._base.layout import Element, Layout
from odl_nid._base.validate import Array
from odl_nid.penalties.base import Penalty


def _factor_hint(claimed: Array, true: Array) -> str:
    """Name the constant factor between two results, if that is all that parts them."""
    with np.errstate(all="ignore"):
        ratios = np.asarray(claimed) / true
        factor = float(np.median(ratios))
        if not np.isfinite(factor) or np.mean(np.abs(ratios - factor) <= 0.02 * abs(factor)) < 0.75:
            return ""
    if abs(factor + 1) < 0.02:
        return "; the sign is wrong"
    missing = f", as from a missing factor of {max(factor, 1 / factor):.3g}" if factor > 0 else ""
    return f"; it is {factor:.3g} times what it should be{missing}"


def check_penalty(penalty: Penalty, magnitudes: Any = None, *, tolerance: float = 1e-4) -> float:
    """Check that p(0) = 0, that φ is the derivative of p, and that neither is negative or NaN.

    ``magnitudes`` are the gradient magnitudes s to test at: by default from 1e-6 to 1e6.
    """
    s = (
        np.geomspace(1e-6, 1e6, 400)
        if magnitudes is None
        else np.sort(np.ravel(magnitudes)).astype(float)
    )
    s2, name = np.append(0, s[s > 0] ** 2), type(penalty).__name__
    with np.errstate(all="ignore"):
        for method in (penalty.value, penalty.diffusivity):
            given = s2.copy()
            values, label = np.asarray(method(given)), f"{name}.{method.__name__}"
            if not np.array_equal(given, s2):
                raise AssertionError(f"{label} changes the array that it is given")
            if values.shape != s2.shape:
                raise AssertionError(
                    f"{label} returns the shape {values.shape} for s2 of shape {s2.shape}"
                )
            if not np.isfinite(values).all():
                raise AssertionError(
                    f"{label} is not finite at s = {s2[~np.isfinite(values)][0] ** 0.5:.4g}"
                )
        p, phi = penalty.value(s2), penalty.diffusivity(s2)
        if abs(p[0]) > 1e-12 * np.abs(p).max() or abs(p[0]) > 1e-9:
            raise AssertionError(
                f"{name}.value must be 0 at s2 = 0, but is {p[0]:.4g}; subtract that"
            )
        s2, p, phi = s2[1:], p[1:], phi[1:]
        # At a kink one side still agrees, and where p loses digits one of the steps is long enough.
        errors, slopes = [], []
        for step in (1e-4, -1e-4, 1e-2, -1e-2):
            h = step * s2
            slopes.append((4 * penalty.value(s2 + h) - penalty.value(s2 + 2 * h) - 3 * p) / (2 * h))
            errors.append(np.abs(slopes[-1] - phi))
    true = np.take_along_axis(np.array(slopes), np.argmin(errors, axis=0)[None], axis=0)[0]
    # What matters is the flux, against the largest flux up to there; tiny fluxes are all rounding.
    flux = np.maximum.accumulate(np.maximum(np.abs(phi), np.abs(true)) * s2**0.5)
    bend = np.abs(phi) + np.abs(true)
    onset = flux[np.argmax(bend < 0.5 * np.median(bend[: max(len(bend) // 4, 1)])) - 1]
    error = np.min(errors, axis=0) * s2**0.5 / np.maximum(flux, max(1e-2 * onset, 1e-300))
    if (wrong := error > tolerance).any():
        worst = int(np.argmax(error))
        raise AssertionError(
            f"{name}.diffusivity is not the derivative of value with respect to s2, for s from "
            f"{s2[wrong][0] ** 0.5:.3g} to {s2[wrong][-1] ** 0.5:.3g}: at s = "
            f"{s2[worst] ** 0.5:.4g} it is "
            f"{phi[worst]:.6g}, but the derivative is "
            f"{true[worst]:.6g}{_factor_hint(phi[wrong], slopes[0][wrong])}"
        )
    if (phi < -1e-12 * np.abs(phi).max()).any():
        raise AssertionError(
            f"{name}.diffusivity is negative at s = {s2[np.argmin(phi)] ** 0.5:.4g}"
        )
    return float(error.max())


def _tolerance(given: float | None, layout: Layout, single: float, double: float) -> float:
    return given if given is not None else single if layout.dtype == np.float32 else double


def check_gradient(
    functional: Any, x: Element | None = None, *, tolerance: float | None = None, seed: int = 0
) -> float:
    """Check ``functional.gradient`` against central differences, at ``x`` or at a random point.

    The default tolerance is 1e-5 in float64 and 1e-2 in float32.
    """
    layout, rng = Layout(functional.domain), np.random.default_rng(seed)
    point = rng.uniform(0.1, 1.1, layout.size) if x is None else layout.read("x", x).astype(float)
    gradient = layout.flat(functional.gradient(layout.element(point))).astype(float)
    if not np.isfinite(gradient).all():
        raise AssertionError("the gradient holds values that are NaN or infinite")
    size, claimed, measured = float(np.abs(point).max()) or 1.0, [], []
    for _ in range(4):
        # Leaning on the gradient keeps the slope well above rounding.
        way = rng.standard_normal(layout.size) + gradient / (np.sqrt(np.mean(gradient**2)) or 1)
        claimed.append(layout.inner(gradient, way))
        slopes = [
            (
                functional(layout.element(point + h * way))
                - functional(layout.element(point - h * way))
            )
            / (2 * h)
            for h in size * np.geomspace(1e-2, 1e-4 if layout.dtype == np.float32 else 1e-8, 7)
        ]
        # The step is best where truncation and rounding balance, and neighbouring steps agree.
        best = int(np.argmin(np.nan_to_num(np.abs(np.diff(slopes)), nan=np.inf)))
        measured.append(min(slopes[best : best + 2], key=lambda slope: abs(slope - claimed[-1])))
    error = float(
        np.abs(np.subtract(claimed, measured)).max() / (np.abs([claimed, measured]).max() or 1)
    )
    if not error <= _tolerance(tolerance, layout, 1e-2, 1e-5):
        raise AssertionError(
            f"the gradient differs from finite differences by {error:.2g} (relative)"
            f"{_factor_hint(np.array(claimed), np.array(measured))}. "
            "Gradients are taken in the space's "
            "inner product, which includes the cell volume"
        )
    return error


def check_adjoint(operator: Any, *, tolerance: float | None = None, seed: int = 0) -> float:
    """Check ⟨Ax, y⟩ = ⟨x, A*y⟩ in the spaces' inner products, for random x and y.

    The default tolerance is 1e-11 in float64 and 1e-5 in float32.
    """
    domain, samples, rng = (
        Layout(operator.domain),
        Layout(operator.range),
        np.random.default_rng(seed),
    )
    left, right, sizes = [], [], []
    for offset in (0, 0, 0, 1):
        x = (rng.standard_normal(domain.size) + offset).astype(domain.dtype)
        image = samples.flat(operator(domain.element(x)))
        y = (
            image / (np.sqrt(np.mean(image.astype(float) ** 2)) or 1)
            + rng.standard_normal(samples.size)
        ).astype(samples.dtype)
        left.append(samples.inner(image, y))
        right.append(domain.inner(x, domain.flat(operator.adjoint(samples.element(y)))))
        sizes.append(samples.norm(image) * samples.norm(y) or 1)
    error = float(np.max(np.abs(np.subtract(left, right)) / sizes))
    if not error <= _tolerance(tolerance, domain, 1e-5, 1e-11):
        raise AssertionError(
            f"the adjoint is off by {error:.2g} "
            f"(relative){_factor_hint(np.array(right), np.array(left))}. "
            "Adjoints are taken in the spaces' inner products, which include the cell volumes"
        )
    return error
