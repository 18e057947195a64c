"""The public solvers."""

import inspect
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from odl.functionals import Functional
from tqdm import tqdm

from odl_nid._base.files import PathLike
from odl_nid._base.layout import Element, Layout
from odl_nid._base.validate import Array, nonnegative, one_of, positive, whole
from odl_nid.solvers import checkpoint as checkpoints
from odl_nid.solvers.bounds import Box, bounds_in
from odl_nid.solvers.descent import Descent
from odl_nid.solvers.objective import Objective
from odl_nid.solvers.result import Result, Status, Step
from odl_nid.solvers.searches import Armijo, StepRule, Wolfe


def _wants_step(callback: Callable[..., object]) -> bool:
    """Tell whether a callback cannot be called with the iterate alone."""
    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):
        return False
    try:
        signature.bind(None)
    except TypeError:
        return True
    return False


def read_start(x0: Element | None, layout: Layout) -> Array:
    """Return a user's start as a new flat array, or zeros."""
    x = np.zeros(layout.size, layout.dtype) if x0 is None else layout.read("x0", x0)
    if not np.isfinite(x).all():
        raise ValueError(f"x0 holds {np.sum(~np.isfinite(x))} values that are NaN or infinite")
    return x


class Solver:
    """Descent with any step rule. The other solvers are this one with particular settings.

    Parameters
    ----------
    objective, bounds, first_step
        As for `BBWolfeSolver`.
    rule : StepRule, optional
        The default is `Wolfe`.
    memory : int
        The past steps that shape the direction, as in L-BFGS. With none, it is the gradient's.
    """

    _memory = 0
    _fixed_step: float | None = None

    def __init__(
        self,
        objective: Functional,
        bounds: Any = None,
        *,
        rule: StepRule | None = None,
        memory: int = 0,
        first_step: float | None = None,
    ) -> None:
        if not isinstance(objective, Functional):
            raise TypeError(f"the objective must be an ODL Functional, got {objective!r}")
        if not isinstance(rule := Wolfe() if rule is None else rule, StepRule):
            raise TypeError(f"rule must be a StepRule instance, such as Wolfe(); got {rule!r}")
        self._objective, self._layout, self._search = objective, Layout(objective.domain), rule
        self._box = Box(*bounds_in(objective, bounds, self._layout))
        self._memory = whole("memory", memory, 0)
        self._first_step = None if first_step is None else positive("first_step", first_step)

    def solve(
        self,
        x0: Element | None = None,
        max_iter: int = 500,
        *,
        tol: float = 1e-7,
        callback: Callable[..., object] | None = None,
        progress: bool = False,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 60.0,
        stop: Callable[[Element, Step], object] | None = None,
    ) -> Result:
        """Minimise the objective.

        Parameters
        ----------
        x0 : element or array, optional
            The start, zero by default. It is not changed.
        max_iter : int
            The largest number of iterations, those of a resumed checkpoint included.
        tol : float
            Stop when the gradient norm falls to this fraction of the least-squares terms'
            gradient norm at zero, or without such terms, of the gradient norm at the start.
        callback : callable, optional
            Gets a copy of each new iterate. One that needs two arguments also gets the `Step` that
            led there, with the objective's value. It may raise ``StopIteration`` to end the solve.
        progress : bool
            Show a progress bar.
        checkpoint : path, optional
            A file that holds the solver's state. If it exists, the solve carries on from it.
        checkpoint_seconds : float
            The time between checkpoints. One is also written at the end.
        stop : callable, optional
            Gets a copy of each new iterate and the `Step` that led there. If it returns true, the
            solve ends with the status ``stopped``.
        """
        max_iter, tol = whole("max_iter", max_iter, 0), nonnegative("tol", tol)
        layout = self._layout
        x = read_start(x0, layout)
        epsilon = None if checkpoint is None else checkpoints.open_epsilon(Path(checkpoint))
        objective = Objective(self._objective, start=x, epsilon=epsilon)
        descent = Descent(objective, self._box, self._search, self._memory, self._fixed_step)
        descent.begin(x, self._first_step)
        save = self._resume(descent, checkpoint)
        saved = time.monotonic()
        wants_step = callback is not None and _wants_step(callback)
        with tqdm(total=max_iter, initial=len(descent.history), disable=not progress) as bar:
            while (status := descent.step(tol, max_iter)) is None:
                bar.update()
                if time.monotonic() - saved >= checkpoint_seconds:
                    save()
                    saved = time.monotonic()
                try:
                    if callback is not None:
                        more = descent.history[-1:] if wants_step else []
                        callback(layout.element(descent.point.x.copy()), *more)
                except StopIteration:
                    status = Status.STOPPED
                    break
                if stop and stop(layout.element(descent.point.x.copy()), descent.history[-1]):
                    status = Status.STOPPED
                    break
        if status is not Status.NON_FINITE:
            save()
        return Result(layout.element(descent.point.x), status, tuple(descent.history))

    def _resume(self, descent: Descent, checkpoint: PathLike | None) -> Callable[[], None]:
        """Load the checkpoint, or prove that it can be written. Return a function that saves."""
        if checkpoint is None:
            return lambda: None
        path = Path(checkpoint)
        identity = checkpoints.fingerprint(
            descent, repr((self._search, self._memory, self._fixed_step))
        )
        (checkpoints.restore if path.exists() else checkpoints.save)(path, descent, identity)
        return lambda: checkpoints.save(path, descent, identity)


class BBWolfeSolver(Solver):
    """The paper's Algorithm 1: gradient descent, searching from the Barzilai-Borwein step.

    Parameters
    ----------
    objective : Functional
        Any smooth ODL functional, static or scheduled.
    bounds : (lower, upper), optional
        Each is a number, an image or None. ODL's ``IndicatorBox`` and ``IndicatorNonnegativity``
        are bounds too, here or as terms of the objective. On a product space, a list may hold one
        pair for each part, as in ``[(0, None), (None, None)]``.
    rule : {"wolfe", "armijo"} or StepRule
        Meet both Wolfe conditions, only shorten the step (the modified Armijo rule), or follow a
        rule of your own.
    decrease, curvature : float
        μ and ρ of the Wolfe conditions, with 0 < μ < ρ < 1.
    first_step : float, optional
        τ_0. The default makes the iterates independent of the objective's scale.
    """

    def __init__(
        self,
        objective: Functional,
        bounds: Any = None,
        *,
        rule: str | StepRule = "wolfe",
        decrease: float = 1e-4,
        curvature: float = 0.9,
        first_step: float | None = None,
    ) -> None:
        if isinstance(rule, str):
            one_of("rule", rule, ("wolfe", "armijo"))
            rule = Wolfe(decrease, curvature) if rule == "wolfe" else Armijo(decrease)
        super().__init__(objective, bounds, rule=rule, first_step=first_step)


class ArmijoSolver(Solver):
    """The paper's Algorithm 2: gradient descent with the Armijo rule, made for schedules.

    Parameters
    ----------
    objective, bounds, decrease, first_step
        As for `BBWolfeSolver`.
    shrink : float
        The factor by which a rejected step is shortened.
    fixed_step : float, optional
        Start every search here instead of at the Barzilai-Borwein step. The paper uses 1, which
        suits only problems in matching units.
    """

    def __init__(
        self,
        objective: Functional,
        bounds: Any = None,
        *,
        decrease: float = 1e-4,
        shrink: float = 0.5,
        first_step: float | None = None,
        fixed_step: float | None = None,
    ) -> None:
        super().__init__(objective, bounds, rule=Armijo(decrease, shrink), first_step=first_step)
        self._fixed_step = None if fixed_step is None else positive("fixed_step", fixed_step)


class LBFGSSolver(Solver):
    """Limited-memory BFGS with a Wolfe search: the fastest of the three.

    Parameters
    ----------
    objective, bounds, decrease, curvature, first_step
        As for `BBWolfeSolver`.
    memory : int
        The number of past steps kept. Each takes the room of two images.
    rule : StepRule, optional
        Takes the place of the Wolfe search.
    """

    def __init__(
        self,
        objective: Functional,
        bounds: Any = None,
        *,
        memory: int = 5,
        rule: StepRule | None = None,
        decrease: float = 1e-4,
        curvature: float = 0.9,
        first_step: float | None = None,
    ) -> None:
        super().__init__(
            objective,
            bounds,
            rule=Wolfe(decrease, curvature) if rule is None else rule,
            memory=whole("memory", memory, 1),
            first_step=first_step,
        )
