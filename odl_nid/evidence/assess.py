"""Gathering the evidence for an image."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from odl_nid._base.gaussian import gaussian
from odl_nid._base.layout import cell_sides
from odl_nid._base.progress import Progress
from odl_nid._base.validate import Array
from odl_nid.auto.leftover import leftover_of
from odl_nid.auto.outcome import Reconstruction
from odl_nid.evidence.fractions import Interval, fractions_of
from odl_nid.evidence.planting import Ground, crossing, over_noise, recovered
from odl_nid.evidence.scatter import deviation_map, noise_images, resolution_of
from odl_nid.evidence.subject import Subject
from odl_nid.methods.base import Plan
from odl_nid.methods.fbp import FBP

_ROSE = 4.0  # The contrast over the noise from which people make a feature out.
_PLANTED = 32  # of each small size
_CELLS_TO_SOLVE = 1 << 19  # A small image gets more rounds and draws.
_MOST_ROUNDS, _MOST_DRAWS = 8, 6
USUAL_SOLVES = 12


@dataclass(frozen=True)
class Evidence:
    """What an image can be trusted for. Sizes are in the grid's unit of length.

    A size is infinite if no size that was tried is enough, and NaN if the image has no flat, solid
    part to plant in. docs/evidence.md says what each figure does not promise.
    """

    #: The diameter from which a pore keeps half of its contrast.
    smallest_pore: float
    #: The diameter from which what is left of a pore is four times the noise in its shape.
    stands_out: float
    #: The share of contrast that comes back, by size, for "pore", "grain" and "crack". In
    #: laminography there are also a flat "layer" and an upright "wall", as FBP returns them.
    recovered: dict[str, dict[float, float]] = field(repr=False)
    #: ``smallest_pore`` with 0.5 and 0.25 of the views. It is empty if the data are no views.
    fewer_views: dict[float, float]
    #: The period down to which two halves of the views agree, and their correlation by frequency.
    resolution: float
    correlation: dict[float, float] = field(repr=False)
    #: The noise's standard deviation in each cell, and its root mean square.
    noise_map: Array = field(repr=False)
    noise: float
    #: What the data show beyond their noise, and the image lacks; and its root mean square.
    left_out_map: Array = field(repr=False)
    left_out: float
    #: Each material's share of the object as (value, low, high), with the porosity first.
    fractions: tuple[Interval, ...]

    def _as_values(self) -> dict[str, Any]:
        """Return all but the maps as JSON can hold them, with null for what is not finite."""

        def plain(value: Any) -> Any:
            if isinstance(value, Interval):
                return value._asdict()
            if isinstance(value, tuple):
                return [plain(each) for each in value]
            if isinstance(value, dict):
                return {k if type(k) is str else f"{k:.4g}": plain(v) for k, v in value.items()}
            return value if math.isfinite(value) else None

        names = [each.name for each in fields(self) if not each.name.endswith("_map")]
        return {name: plain(getattr(self, name)) for name in names}


def _sheets(subject: Subject, image: Array, sides: Array) -> dict[str, dict[float, float]]:
    """Return what FBP gives back of thin sheets. It is linear, so they may lie in air too."""
    plain, middle = replace(subject, plan=Plan(FBP)), np.zeros_like(image)
    middle[tuple(slice(n // 6, n - n // 6) for n in image.shape[:2])] = image.max()
    ground = Ground(middle, middle, sides)
    ground.free = middle > 0
    return recovered(plain, plain.image(), ground, ["layer", "wall"], _PLANTED, 1)


def examine(
    subject: Subject, image: Array, knows_levels: bool, counts: Array | None = None
) -> Evidence:
    """``image`` is the subject's own. ``counts`` are the materials' cells in a whole volume."""
    problem, plan = subject.problem, subject.plan
    sides, noise = cell_sides(problem.operator.domain), plan.noise or problem.noise()
    solved = image.size * 2 ** (image.ndim * plan.fine)
    side, repeats = float(sides.min()), max(_CELLS_TO_SOLVE // solved, 1)
    noises = noise_images(subject, image, noise, min(repeats, _MOST_DRAWS))
    smooth = _without_noise(image, noises[0], plan.method == FBP)
    ground, rounds = Ground(image, smooth, sides), min(repeats, _MOST_ROUNDS)
    shares = recovered(subject, image, ground, ["pore", "grain", "crack"], _PLANTED, rounds)
    if any((problem.unseen_normal() or ())[2:]):  # The axis leans, so depth is partly unmeasured.
        shares |= _sheets(subject, image, sides)
    smallest = crossing(shares["pore"], 0.5)
    ratios = over_noise(shares["pore"], ground, noises[0]) if shares["pore"] else {}

    fewer, halves = {}, list[Array]()
    for step in (2, 4) if problem.has_views and problem.samples.shape[0] >= 8 else ():
        thin = subject.thinned(step)
        halves.append(thin.image())
        pores = recovered(thin, halves[-1], ground, ["pore"], _PLANTED // 2, -(-rounds // 4))
        fewer[1 / step] = side * crossing(pores["pore"], 0.5)
    if halves:
        first, second = halves[0], subject.thinned(2, 1).image()
    else:
        first, second = image + noises[0], image - noises[0]
    resolution, correlation = resolution_of(first, second, sides)

    leftover = leftover_of(problem, problem.project(image.ravel()) - problem.data, noise)
    fractions: tuple[Interval, ...] = ()
    if plan.levels:
        fractions = fractions_of(
            problem, image, noises, plan.levels, knows_levels, smallest, counts
        )
    deviations = deviation_map(noises)
    inside = ... if problem.support is None else problem.support.reshape(image.shape)
    return Evidence(
        smallest_pore=side * smallest,
        stands_out=side * crossing(ratios, _ROSE),
        recovered={name: {side * k: v for k, v in each.items()} for name, each in shares.items()},
        fewer_views=fewer,
        resolution=resolution,
        correlation=correlation,
        noise_map=deviations,
        noise=float(np.sqrt(np.mean(deviations[inside] ** 2))),
        left_out_map=leftover.beyond_noise(),
        left_out=leftover.excess()[1],
        fractions=fractions,
    )


def _without_noise(image: Array, noise: Array, is_raw: bool) -> Array:
    """Blur just enough for the noise not to pass for structure."""
    for width in (0.7, 1, 1.5, 2, 3) if is_raw else (0.7,):
        smooth = gaussian(image, [width] * image.ndim)
        if gaussian(noise, [width] * image.ndim).std() < 0.06 * np.percentile(smooth, 90):
            break
    return smooth


def assess(result: Reconstruction, *, progress: bool = False) -> Evidence:
    """Work out from the data alone what a result of `reconstruct` can and cannot show.

    It reconstructs again some ten to thirty times, with the same choices and changed data.

    Examples
    --------
    >>> operator, data, truth = nid.phantoms.paper_problem(size=64)
    >>> evidence = nid.assess(nid.reconstruct(operator, data, method="fbp"))
    >>> evidence.noise_map.shape
    (64, 64)
    """
    if not isinstance(result, Reconstruction):
        raise TypeError(f"assess needs the result of reconstruct, got {type(result).__name__}")
    if result._source is None:
        raise ValueError("a result loses its link to the data when it is pickled; assess it before")
    problem, plan, knows_levels = result._source
    if problem.domain.parts:
        raise ValueError("assess needs a real image with one channel")
    shown = Progress(progress)
    with shown.task("gathering evidence", USUAL_SOLVES, "solves"):
        subject = Subject(problem, plan, shown)
        evidence = examine(subject, subject.image(), knows_levels)
    if (shape := problem.domain.shape) == result.x.shape:
        return evidence
    # A blurred picture is solved on a wider grid.
    inner = tuple(slice((a - b) // 2, (a - b) // 2 + b) for a, b in zip(shape, result.x.shape))
    return replace(
        evidence, noise_map=evidence.noise_map[inner], left_out_map=evidence.left_out_map[inner]
    )
