"""Which effects the data show, by their marginal likelihood in one linear model.

No measured scan follows the ray model down to its noise: metal, scatter and a cone's angle leave a
smooth misfit, which any flexible effect would claim. So that misfit is an unknown of its own, and
an effect counts only for what it explains better.

An effect is a sum of terms, each with a Gaussian prior whose variance is the likeliest one. With n
redundant coefficients of unknown noise, its gain is (n/2)·log(E_without / E_with) − ½·log det,
where `marginal` gives the energies E and the determinant.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from odl_nid._base.threads import parallel
from odl_nid._base.validate import Array
from odl_nid.estimate.consistency import Consistency
from odl_nid.estimate.marginal import Linear, Prior
from odl_nid.model.effects.base import Effect, Frame
from odl_nid.model.effects.frame import slope_across

#: The gain in log-likelihood from which the data show something.
SHOWN = 15.0
_WORTH_A_TERM = 1.5  # the same, for one more pattern of an effect that is there anyway
_SLOW_WAVES, _WALK_WAVES = 10, 48
_VARIANCES = np.geomspace(1e-2, 1e12, 57)  # over that of the best-known parameter
_FREE = 1e10
_PRICE_OF_MISFIT = 10.0  # in log-likelihood
_MOST_WORK = 0.5  # of the best term's gain
#: What an image could feign but for this share turns a tiny misfit into a large correction.
LEAST_VISIBLE = 0.003
#: The share of the data up to which a misfit is not worth a note.
SLIGHT = 0.003
#: The shares of the data that may stay unexplained beside the answer to an open question, and
#: beside an effect that is applied.
ANSWER_FITS, EFFECT_FITS = 0.05, 0.02
_EXPLAINS = 10.0  # times the energy of a larger misfit
_LEAST_NOISE = 0.5  # of the variance that the samples' roughness suggests
_MOST_NOISE = 16.0  # times that variance, where a detector blurs its noise
# The modes of the misfit: in one row, in all rows, and where it only has to be measured.
_MODES, _MOST_MODES, _FEW_MODES = 256, 480, 96
_SLOW, _BROAD = 8, 2  # The half waves in the angle and across the detector at which it falls off.
#: The unknowns that are no effects: the axis, the air's level, the pixels' offsets, and the misfit.
AXIS, AIR, PIXELS, MISFIT = "the axis", "the air", "the pixels", "the misfit"

#: The prior of each unknown that is kept.
Priors = dict[str, Prior]
_NOWHERE = np.zeros(0, int)


def _visible(own: Linear, plain: Array, term: Array) -> float:
    """Return the share of a term's energy that no image, and no other unknown, could feign."""
    return float(np.sum(term * (own.curvature @ term)) / (np.sum(plain @ term**2) or np.inf))


def _courses(times: Array) -> list[Array]:
    """Return the ways in which a view's parameter may vary: by a trend, slowly, or at random."""
    since_start = (times.reshape(-1, 1) + 1) / 2
    numbers = np.arange(1, min(_WALK_WAVES, len(times) - 1) + 1)
    waves = np.cos(np.pi * since_start * numbers)
    return [since_start, waves[:, :_SLOW_WAVES], waves / numbers, np.eye(len(times))]


def _smooth_modes(angles: Array, cosines: int, most: int) -> tuple[Array, Array, Array]:
    """Return the misfit's largest modes: their courses in the views, cosines and sizes."""
    turns, across = np.mgrid[1 : len(angles) // 3 + 2, :cosines].reshape(2, -1)
    sizes = 1 / ((1 + turns / _SLOW) * (1 + across / _BROAD))
    kept = np.argsort(-sizes, kind="stable")[:most]
    along = (angles - angles.min()) / (np.ptp(angles) or 1)
    return np.cos(np.pi * np.outer(along, turns[kept])), across[kept], sizes[kept]


class Support(NamedTuple):
    """How well the data bear an effect out."""

    #: In log-likelihood.
    gain: float
    #: The correction's standard error, as a share of its size.
    error: float
    #: The share of the correction's energy that no image could feign.
    visible: float
    #: Whether that part outweighs the misfit that is left.
    explains: bool
    #: The share of the misfit's energy that it removes.
    removes: float


class Ruling(NamedTuple):
    #: The amounts of the patterns of each effect that is shown, and of the axis.
    amounts: dict[str, Array]
    support: dict[str, Support]
    #: What the data show of the step from the amounts that were applied, over their noise.
    step: float
    #: The size of what is left beyond the noise, as a share of the data.
    unexplained: float
    #: The standard error of the axis, in pixels.
    axis_error: float


class Judge:
    """Sets up the patterns of ``effects`` in a factorised model, and weighs them.

    Far from the solution the model is not yet linear, and further terms would fit its errors.
    So while it ``is_far``, each effect gets only the simplest term that does most of the work.
    """

    def __init__(
        self, model: Consistency, frame: Frame, effects: Sequence[Effect], is_far: bool = False
    ) -> None:
        self.is_far = is_far
        self.model, self.count = model, model.redundancy()
        projections, turning = model.projections()
        frame = frame._replace(turning=turning)
        patterns = {AXIS: [-slope_across(projections, frame)], AIR: [np.ones((1, 1, 1))]}
        for effect in effects:
            patterns[effect.name] = _checked(effect, effect.patterns(projections, frame))
        by_view = {each.name for each in effects if each.per == "view"}
        courses, views = _courses(frame.times), len(projections)
        #: Each unknown's places in the equations, and the priors that its parameters may have.
        self.places: dict[str, Array] = {}
        self.terms: dict[str, list[Array]] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._blocks: list[tuple[Array, bool]] = []
        start = 0
        for name, own in patterns.items():
            size, priors = (views, courses) if name in by_view else (1, [np.ones((1, 1))])
            self.places[name] = start + np.arange(len(own) * size)
            self.shapes[name] = len(own), size, 1, 1
            units = np.eye(len(own))[[bool(each.any()) for each in own]]
            self.terms[name] = [np.kron(unit[:, None], each) for unit in units for each in priors]
            self._blocks += [(model.reduced(each), name in by_view) for each in own]
            start += len(own) * size
        _, cosines, rows = model.coefficients.shape
        most = min(_MODES if effects else _FEW_MODES, _MOST_MODES // rows)
        courses_of_modes, cosines_of_modes, sizes = _smooth_modes(model.angles, cosines, most)
        # Each row has its own offsets, and then its own modes.
        own_places = start + np.arange(rows * (cosines + len(sizes))).reshape(rows, -1)
        self.places[PIXELS] = own_places[:, :cosines].ravel()
        self.places[MISFIT] = own_places[:, cosines:].ravel()
        self.terms[PIXELS] = [np.eye(rows * cosines)]
        self.terms[MISFIT] = [np.diag(np.tile(sizes**power, rows)) for power in (1, 2)]
        self.plain, self.equations = self._equations(
            np.c_[np.ones((views, cosines)), courses_of_modes], np.r_[:cosines, cosines_of_modes]
        )

    def _equations(self, courses: Array, cosines: Array) -> tuple[Array, Linear]:
        """Return the patterns' plain products, and what is left of them beside an image.

        Each row also has modes of its own, which are ``cosines`` that follow ``courses``.
        """
        model = self.model
        rows, modes = model.coefficients.shape[2], model.trust[:, None] * courses
        blocks = [*self._blocks, (model.coefficients, False)]
        by_view = np.einsum("avkr,bvkr->abv", *[np.array([each for each, _ in blocks])] * 2)
        products = np.block(
            [
                [_paired(by_view[a, b], blocks[a][1], blocks[b][1]) for b in range(len(blocks))]
                for a in range(len(blocks))
            ]
        )
        overlaps = [
            (block[:, cosines] * modes[..., None]).swapaxes(1, 2).reshape(len(modes), -1)
            for block, _ in blocks
        ]
        mixed = np.vstack(
            [each if varies else each.sum(axis=0) for each, (_, varies) in zip(overlaps, blocks)]
        )
        own = np.kron(np.eye(rows), modes.T @ modes * (cosines[:, None] == cosines))
        plain = np.block([[products, mixed], [mixed.T, own]])
        reduced, count = plain.copy(), len(products)
        by_mode = model.explained_by_mode(courses, cosines)
        for row in range(rows):
            explained = [
                model.explained_by_view(block[..., row])
                if varies
                else model.explained(block[..., row, None])
                for block, varies in blocks
            ]
            taken = np.hstack([*explained, by_mode])
            places = np.r_[:count, count + row * len(cosines) + np.arange(len(cosines))]
            reduced[np.ix_(places, places)] -= taken.T @ taken
        data, others = count - 1, np.delete(np.arange(len(plain)), count - 1)
        equations = Linear(
            reduced[np.ix_(others, others)], reduced[others, data], reduced[data, data]
        )
        return np.diag(plain)[others], equations

    def _energy(self, left: Array | float) -> Array:
        return np.maximum(left, 0) + _LEAST_NOISE * self.count * np.exp(
            -np.maximum(left, 0) / (_LEAST_NOISE * self.count)
        )

    def _best_variance(self, own: Linear, term: Array) -> tuple[float, Array]:
        """Return a term's gain in log-likelihood at its likeliest size, and its root."""
        strengths, ways = np.linalg.eigh(term.T @ own.curvature @ term)
        if not strengths[-1] > 0:
            return 0.0, 0 * term
        strengths = np.maximum(strengths, 1e-9 * strengths[-1])
        variances = _VARIANCES[:, None] / strengths[-1]
        pulls = (ways.T @ (term.T @ own.pull)) ** 2
        left = own.left - np.sum(pulls * variances / (1 + variances * strengths), axis=1)
        gains = self.count / 2 * np.log(self._energy(own.left) / self._energy(left))
        gains -= np.sum(np.log1p(variances * strengths), axis=1) / 2
        best = int(np.argmax(gains))
        return float(gains[best]), math.sqrt(variances[best, 0]) * term

    def _beside(self, equations: Linear, priors: Priors, name: str, places: Array) -> Linear:
        return equations.given([each for other, each in priors.items() if other != name], places)

    def _likelihood(self, equations: Linear, priors: Priors) -> float:
        rest = equations.given(list(priors.values()), _NOWHERE)
        return float(-self.count / 2 * np.log(self._energy(rest.left)) - rest.freedom)

    def _weighed(self, name: str, own: Linear) -> tuple[float, Prior]:
        """Return an unknown's gain in its ``own`` equations, and the prior of its paying terms."""
        terms, places = list(self.terms[name]), self.places[name]
        plain, every = self.plain[places], np.arange(len(places))
        total, paying = -math.log(len(terms)), list[Array]()
        while terms:
            tried = [self._best_variance(own, each) for each in terms]
            gains = np.array([gain for gain, _ in tried])
            if self.is_far and name != MISFIT and gains.max() > SHOWN:
                best = int(np.argmax(gains > _MOST_WORK * gains.max()))
                return total + gains.max(), Prior.of_sum(places, [tried[best][1]])
            best = int(np.argmax(gains))
            gain, root = tried[best]
            if paying and gain < _WORTH_A_TERM:
                break
            total += gain
            paying.append(root)
            # A term that gains nothing now will not gain beside this one.
            terms = [t for k, t in enumerate(terms) if k != best and tried[k][0] >= _WORTH_A_TERM]
            own = own.given([Prior.of_sum(every, [root])], every) if terms and root.any() else own
            terms = [each for each in terms if _visible(own, plain, each) >= LEAST_VISIBLE]
        return total, Prior.of_sum(places, paying)

    def rule(self, applied: Mapping[str, Array], needed: Mapping[str, float]) -> Ruling:
        """Decide which unknowns reach the gain that is ``needed`` of them, and fit those.

        The data have been corrected by the ``applied`` amounts, which are weighed anew.
        """
        before = np.zeros(len(self.plain))
        for name in applied.keys() & self.places.keys() - {AXIS}:
            before[self.places[name]] = np.ravel(applied[name])
        curvature, pull, left, _ = self.equations
        added = curvature @ before
        whole = Linear(curvature, pull + added, left + float(before @ (2 * pull + added)))
        free = {
            name: Prior(places, np.sqrt(_FREE / (self.plain[places, None] + 1)))
            for name, places in self.places.items()
            if name in (AXIS, AIR)
        }
        equations = whole.given(list(free.values()), np.arange(len(pull)))
        needed = {name: gain for name, gain in needed.items() if self.terms.get(name)}
        priors, gains = self._confirmed(equations, self._selected(equations, needed), needed)
        return self._fitted(whole, free | priors, gains, before)

    def _selected(self, equations: Linear, needed: Mapping[str, float]) -> Priors:
        """Take the likeliest unknown beside those that are taken, until none is shown."""
        waiting, priors = {PIXELS: _WORTH_A_TERM, **needed}, Priors()
        while waiting:
            tried = {
                name: self._weighed(name, equations.of(self.places[name]))
                for name in sorted(waiting)
            }
            if not (shown := [name for name in tried if tried[name][0] >= waiting[name]]):
                break
            best = max(shown, key=lambda name: tried[name][0])
            priors[best] = tried[best][1]
            equations = equations.given([priors[best]], np.arange(len(self.plain)))
            del waiting[best]
        return priors

    def _confirmed(
        self, equations: Linear, priors: Priors, needed: Mapping[str, float]
    ) -> tuple[Priors, dict[str, float]]:
        """Drop the weakest effect, while the misfit and the others can do nearly as well."""

        def refitted(priors: Priors, names: Sequence[str]) -> Priors:
            for name in names:
                own = self._beside(equations, priors, name, self.places[name])
                priors = priors | {name: self._weighed(name, own)[1]}
            return priors

        def without(priors: Priors, name: str) -> Priors:
            return {other: root for other, root in priors.items() if other != name}

        def score(priors: Priors) -> tuple[float, float]:
            """Return the log-likelihood, where a misfit has its price, and the misfit's gain."""
            smooth, white = (
                self._likelihood(equations, each) for each in (priors, without(priors, MISFIT))
            )
            return max(smooth - _PRICE_OF_MISFIT, white), smooth - white

        def rival(priors: Priors, name: str) -> tuple[Priors, float]:
            others = refitted(without(priors, name), [MISFIT])
            return others, score(others)[0]

        while True:
            names = [name for name in priors if name in needed]
            priors = refitted(priors, [MISFIT, *names])
            best, misfit = score(priors)
            rivals = dict(zip(names, parallel(partial(rival, priors), names)))
            gains = {MISFIT: misfit} | {name: best - rivals[name][1] for name in names}
            weakest = min(names, key=lambda name: gains[name] - needed[name], default=None)
            if weakest is None or gains[weakest] >= needed[weakest]:
                return priors, gains
            priors = rivals[weakest][0]

    def _varying(self, name: str, amounts: Array) -> Array:
        """Return one unknown's amounts. The views' mean belongs to the image, air or axis."""
        own, kept = amounts[self.places[name]].reshape(self.shapes[name]), np.zeros_like(amounts)
        kept[self.places[name]] = np.ravel(own - (own.shape[1] > 1) * own.mean(1, keepdims=True))
        return kept

    def _fitted(
        self, equations: Linear, priors: Priors, gains: dict[str, float], before: Array
    ) -> Ruling:
        effects = priors.keys() - {AXIS, AIR, PIXELS, MISFIT}
        rough, white = (
            self._beside(equations, priors, name, _NOWHERE).left for name in (MISFIT, "")
        )
        misfit = (gains[MISFIT] >= SHOWN) * (rough - white)
        misfit += max(white - _MOST_NOISE * self.count, 0)
        # Before any effect is fitted, the misfit would only hide the axis.
        spread = equations.spread([e for name, e in priors.items() if effects or name != MISFIT])
        pulled = spread @ equations.pull
        solution = spread.T @ pulled
        noise = float(self._energy(equations.left - pulled @ pulled)) / self.count
        variances = noise * np.sum(spread**2, axis=0)
        amounts = {
            name: solution[self.places[name]].reshape(self.shapes[name])
            for name in (AXIS, *effects)
        }
        fixed = {name: priors[name] for name in priors.keys() & {AXIS, AIR, PIXELS}}
        unexplained = math.sqrt(misfit / (np.sum(self.model.coefficients**2) or 1))
        wanted, support = misfit * (_EXPLAINS if unexplained > SLIGHT else 1), {}
        for name in effects:
            places = self.places[name]
            own = self._varying(name, solution)[places]
            size = self.plain[places] @ own**2 or np.inf
            seen = float(own @ self._beside(equations, fixed, "", places).curvature @ own)
            error = math.sqrt(self.plain[places] @ variances[places] / size)
            removes = seen / (seen + misfit or 1)
            support[name] = Support(gains[name], error, seen / size, seen > wanted, removes)
        step = sum(self._varying(name, solution - before) for name in self.shapes.keys() - {AIR})
        return Ruling(
            amounts,
            support,
            step=float(step @ equations.curvature @ step) / noise,
            unexplained=unexplained,
            axis_error=math.sqrt(variances[self.places[AXIS]].item()),
        )


def _paired(by_view: Array, first_varies: bool, second_varies: bool) -> Array:
    """Return the products of two blocks' parameters, given those within each view."""
    if first_varies and second_varies:
        return np.diag(by_view)
    if first_varies or second_varies:
        return by_view[:, None] if first_varies else by_view[None]
    return by_view.sum(keepdims=True)[None]


def _checked(effect: Effect, patterns: list[Array]) -> list[Array]:
    patterns = [np.asarray(each, float) for each in patterns]
    if not all(np.isfinite(each).all() for each in patterns):
        raise ValueError(f"a pattern of the effect {effect.name} is NaN or infinite")
    return patterns
