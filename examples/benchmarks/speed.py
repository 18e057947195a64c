"""Our speed beside the peers', in one process, interleaved, as medians with warm caches."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np
import odl
from cases import psnr
from odl import nonuniform_partition, uniform_partition
from odl.applications import tomo
from timing import interleaved, peak_memory

import odl_nid as nid

RNG = np.random.default_rng(0)
BINS = uniform_partition(-(2**0.5), 2**0.5, 180)
HALF_TURN = uniform_partition(0, np.pi, 180)
ARC = tomo.FanBeamGeometry(
    nonuniform_partition(np.deg2rad(20 + np.arange(181) / 2)),
    uniform_partition(-56, 56, 560),
    410.66,
    143.08,
)


def grid(*shape, reach=1.0):
    return odl.uniform_discr([-reach] * len(shape), [reach] * len(shape), shape, dtype="float32")


def pair(operator):
    x = operator.domain.element(RNG.random(operator.domain.shape, "float32"))
    return lambda: operator.adjoint(operator(x))


def astra_pair(space, geometry):
    return pair(tomo.RayTransform(space, geometry, impl="astra_cpu"))


def report(work, ours, peer, note=""):
    print(
        f"{work:34}{ours * 1e3:10.2f} ms, peer {peer * 1e3:10.2f} ms, {peer / ours:6.1f}x  {note}",
        flush=True,
    )


def against_astra(work, space, geometry, rounds=7):
    began = time.perf_counter()
    operator = nid.ray_transform(space, geometry)
    set_up = time.perf_counter() - began
    (ours := pair(operator))()
    ours, peer = interleaved(ours, astra_pair(space, geometry), rounds=rounds)
    report(work, ours, peer, f"set-up {set_up / peer:.2f} pairs")


def projectors():
    against_astra("paper's geometry", grid(256, 256), tomo.Parallel2dGeometry(HALF_TURN, BINS))
    angles, shift = nonuniform_partition(np.sort(RNG.random(180)) * np.pi), 3.3 * BINS.cell_sides[0]
    shifted = uniform_partition(BINS.min_pt + shift, BINS.max_pt + shift, 180)
    against_astra(
        "random angles, shifted", grid(256, 256), tomo.Parallel2dGeometry(angles, shifted)
    )
    against_astra("fan beam, HTC2022", grid(512, 512, reach=37.97), ARC, 5)
    stack = tomo.Parallel3dAxisGeometry(
        HALF_TURN, uniform_partition([-(2**0.5), -1], [2**0.5, 1], [180, 32])
    )
    (ours := pair(nid.ray_transform(grid(256, 256, 32), stack)))()
    ours, peer = interleaved(
        ours, astra_pair(grid(256, 256), tomo.Parallel2dGeometry(HALF_TURN, BINS))
    )
    report("32 slices, per slice", ours / 32, peer)


def square_scan(size, views):
    return grid(size, size), tomo.Parallel2dGeometry(
        uniform_partition(0, np.pi, views), uniform_partition(-1, 1, size)
    )


def alone(size, views):
    """Project in this process and nothing else, so that its memory can be watched."""
    (job := pair(nid.ray_transform(*square_scan(int(size), int(views)))))()
    seconds = interleaved(job, rounds=3)[0]
    print(
        f"{size}², {views} views: {seconds * 1e3:.1f} ms, "
        f"{seconds / int(size) ** 2 / int(views) * 1e12:.0f} ps per cell and view",
        end=", ",
        flush=True,
    )


def large():
    for size, views in ((256, 180), (810, 180), (810, 1800), (2048, 900), (2560, 1800)):
        print(
            "peak "
            f"{peak_memory([sys.executable, __file__, '--alone', str(size), str(views)]):.0f} MB"
        )
    against_astra("2048², 900 views", *square_scan(2048, 900), rounds=1)


@dataclass(frozen=True)
class UsersPenalty(nid.Penalty):
    scale: float

    def value(self, s2):
        return self.scale**2 * np.log(1 + s2 / self.scale**2)

    def diffusivity(self, s2):
        return self.scale**2 / (self.scale**2 + s2)


def functionals():
    space, thresholds = grid(512, 512), (2.0, 8.0, 30.0)
    x = odl.phantom.shepp_logan(space, True) + 0.02 * odl.phantom.white_noise(space, seed=0)
    gradient = odl.Gradient(space, pad_mode="order0")
    norm = odl.PointwiseNorm(gradient.range)

    def from_odl():
        field = gradient(x)
        s2 = norm(field).data ** 2
        ratios = [s2 / each**2 for each in thresholds]
        value = sum(each**2 * np.log1p(ratio).sum() for each, ratio in zip(thresholds, ratios))
        diffusivity = space.element(sum(1 / (1 + ratio) for ratio in ratios))
        return value * space.cell_volume / 2, gradient.adjoint(
            gradient.range.element([diffusivity * part for part in field])
        )

    def two_calls(functional):
        assert abs(functional(x) / from_odl()[0] - 1) < 1e-4
        return lambda: (functional(x), functional.gradient(x))

    ours, theirs = (
        nid.NID(space, [kind(each) for each in thresholds])
        for kind in (nid.PeronaMalik, UsersPenalty)
    )
    built_in, users, one_pass, peer = interleaved(
        two_calls(ours),
        two_calls(theirs),
        lambda: ours._evaluate(x.data.ravel()),
        from_odl,
        rounds=9,
    )
    report("NID value and gradient", built_in, peer)
    report("in one pass, as in our solvers", one_pass, peer)
    report("a user's penalty, against ours", users, built_in)


def iterations_to(target, truth, solve):
    """Count the iterations to a PSNR. The timed runs then take that many, without the truth."""
    scores = []
    solve(300, lambda x: scores.append(psnr(x, truth)))
    return next(k for k, score in enumerate(scores, 1) if score >= target)


def time_to_quality():
    import svmbir

    operator, data, truth = nid.phantoms.paper_problem(1)
    space = operator.domain
    fit = 0.5 * odl.functionals.L2NormSquared(operator.range).translated(data) * operator
    tv, edges = nid.TotalVariation(space, 2.4e-5, 0.1), nid.NID(space, nid.PeronaMalik(5.0), 4e-5)
    adaptive = nid.AdaptiveNID(tv, edges, nid.Sigmoid(1.0, 0.2, midpoint=8, width=2))

    def ours(count, callback=None):
        return nid.LBFGSSolver(fit + adaptive, (0, None)).solve(
            nid.fbp(operator, data), count, callback=callback
        )

    astra = tomo.RayTransform(space, operator.geometry, impl="astra_cpu")
    start = tomo.fbp_op(astra, filter_type="Shepp-Logan")(data)
    norm = odl.power_method_opnorm(astra, space.one(), maxiter=10)
    balance = norm * space.cell_sides[0] / 8**0.5
    stacked = odl.BroadcastOperator(astra, balance * odl.Gradient(space, pad_mode="order0"))
    terms = odl.functionals.SeparableSum(
        0.5 * odl.functionals.L2NormSquared(astra.range).translated(data),
        2.4e-5 / balance * odl.functionals.GroupL1Norm(stacked.range[1]),
    )

    def pdhg(count, callback=None, ratio=None):
        step, ratio = 0.95 / norm, ratio or best_ratio
        positive = odl.functionals.IndicatorNonnegativity(space)
        odl.solvers.pdhg(
            start.copy(),
            positive,
            terms,
            stacked,
            count,
            tau=step * ratio,
            sigma=step / ratio,
            callback=callback,
        )

    def pdhg_iterations(ratio):
        scores = []

        def watch(x):
            scores.append(psnr(x, truth))
            if scores[-1] >= 30.21:
                raise StopIteration

        try:
            pdhg(120, watch, ratio)
        except StopIteration:
            return len(scores)
        return 10**6

    needed, best_ratio = min((pdhg_iterations(ratio), ratio) for ratio in (10, 25, 60))
    count = iterations_to(30.21, truth, ours)
    report(
        "to 30.21 dB, against PDHG",
        *interleaved(lambda: ours(count), lambda: pdhg(needed), rounds=3),
        f"{count} and {needed} iterations (step ratio {best_ratio})",
    )

    with tempfile.TemporaryDirectory() as cache:
        side = space.cell_sides[0]

        def mbir(sigma_x, grids, most):
            return svmbir.recon(
                data.data[:, None] / side,
                -operator.geometry.angles,
                num_rows=256,
                num_cols=256,
                delta_pixel=1.0,
                delta_channel=BINS.cell_sides[0] / side,
                roi_radius=182,
                p=1,
                T=0.1,
                sigma_y=0.0098 / side,
                sigma_x=sigma_x,
                max_resolutions=grids,
                max_iterations=most,
                verbose=0,
                svmbir_lib_path=cache,
            )[0]

        def reaches(*settings):
            return psnr(mbir(*settings), truth) >= 33

        # Its quickest way to the target, over its weight, its coarse grids and its iterations.
        quickest = []
        for settings in product((0.03, 0.04, 0.05), (2, 3)):
            most = next((n for n in (5, 8, 11, 14, 17, 20, 30) if reaches(*settings, n)), None)
            if most:
                quickest.append(
                    (interleaved(partial(mbir, *settings, most), rounds=1), *settings, most)
                )
        best = min(quickest)[1:]
        count = iterations_to(33, truth, ours)
        report(
            "to 33 dB, against svmbir",
            *interleaved(lambda: ours(count), partial(mbir, *best), rounds=3),
            f"{count} iterations; svmbir's sigma_x, coarse grids and iterations: {best}",
        )


def kernel_share():
    """Put a stopwatch on every kernel, and run 100 iterations on one thread."""
    operator, data, _ = nid.phantoms.paper_problem(1)
    fit = 0.5 * odl.functionals.L2NormSquared(operator.range).translated(data) * operator
    tv = nid.TotalVariation(operator.domain, 2.4e-5)
    solver = nid.LBFGSSolver(fit + tv, (0, None))
    threads, inside, marks = nid.get_num_threads(), [], []
    nid.set_num_threads(1)
    solver.solve(max_iter=10)

    def timed(kernel, *arguments):
        began = time.perf_counter()
        outcome = kernel(*arguments)
        inside.append(time.perf_counter() - began)
        return outcome

    with ExitStack() as patches:
        for module in [each for name, each in sys.modules.items() if name.startswith("odl_nid.")]:
            for name, each in list(vars(module).items()):
                if hasattr(each, "py_func"):
                    patches.enter_context(patch.object(module, name, partial(timed, each)))
        solver.solve(
            max_iter=101, callback=lambda _: marks.append((time.perf_counter(), len(inside)))
        )
    nid.set_num_threads(threads)
    (began, first), (ended, last) = marks[0], marks[-1]
    print(f"share of an iteration in kernels: {sum(inside[first:last]) / (ended - began):.0%}")


def limit():
    """Compare the projector's traffic to and from its band with a copy inside the L2 cache."""
    source, target = np.ones((2, 1 << 16), "float32")
    for work, operator in (
        ("paper's geometry", nid.phantoms.paper_problem().operator),
        ("fan beam", nid.ray_transform(grid(512, 512, reach=37.97), ARC)),
    ):
        cells, (start, slope, _) = operator.domain.shape[0], operator.get_impl()._matrix.rays.T
        tops = np.arange(0, cells // 2, 32)[:, None]
        steps = 32 * np.sum((start + slope * (tops + 32) > -1) & (start + slope * tops < cells))
        ours, copy = interleaved(pair(operator), lambda: np.copyto(target, source))
        # A step reads two cells of eight lanes going forward, and reads and writes them going back.
        moved, possible = steps * 3 * 64 / ours, nid.get_num_threads() * 2 * source.nbytes / copy
        print(
            f"{work}: {moved / 1e9:.0f} GB/s, {moved / possible:.0%} of "
            f"copying's {possible / 1e9:.0f} GB/s"
        )


def start_up():
    code = "import odl_nid as n; n.reconstruct(*n.phantoms.paper_problem(size=64)[:2], method='tv')"
    with tempfile.TemporaryDirectory() as cache:
        for state in ("compiling", "from the cache"):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", code],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
            )
            print(
                f"a small reconstruction in a new process, {state}: "
                f"{time.perf_counter() - began:.1f} s"
            )


def main():
    parts = {
        each.__name__: each
        for each in (
            projectors,
            functionals,
            time_to_quality,
            large,
            kernel_share,
            limit,
            start_up,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}")
    parser.add_argument("--alone", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The 'astra_cpu' backend may be too slow")
    if args.alone:
        return alone(*args.alone)
    for part in args.parts:
        parts[part]()


if __name__ == "__main__":
    main()
