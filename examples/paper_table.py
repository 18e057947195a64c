"""Rerun the paper's table: FBP, TV, NID 1 to 3 and A-NID 1 to 3, without bounds.

The NID weights and schedules were chosen against the truth on seeds 0 and 41 to 43. TV's weight is
chosen against the truth in every run, so that it is the strongest baseline.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import odl
from odl.applications import tomo
from scipy.optimize import minimize_scalar

import odl_nid as nid
from odl_nid.metrics import psnr, snr, ssim

PAPER = {  # SNR, PSNR and SSIM
    "fbp": (9.20, 21.37, 0.61),
    "tv": (15.52, 27.69, 0.90),
    "nid1": (17.26, 29.44, 0.91),
    "nid2": (17.62, 29.79, 0.92),
    "nid3": (16.24, 28.42, 0.93),
    "anid1": (18.04, 30.21, 0.92),
    "anid2": (17.61, 29.78, 0.93),
    "anid3": (16.44, 28.61, 0.94),
}
LEVELS = [0, 0.1, 0.2, 0.3, 0.4, 1]
WEIGHTS = {"perona-malik": 1.1e-4, "shifted": 1.5e-4, "designed": 1.3e-4}  # at 35 dB
OMEGA = nid.Sigmoid(1.0, 0.22, midpoint=400, width=50)
ZETA = nid.Sigmoid(0.3, 1.0, midpoint=550, width=60)
EPSILON = 0.01
ALPHA = 1e-6
NOISE_DB, HARSH_DB = 35.0, 26.5  # The second gives the sinogram an SNR of 19.4 dB.


def paper_fbp(operator, data):
    """Return FBP with the Shepp-Logan filter and the back projection that fits the paper's row.

    Bins are two cells wide, so the score hangs on the back projector. This one is the transpose of
    linear interpolation along each ray (Joseph's method). ``nid.fbp`` is 2 dB better.
    """
    filtered = tomo.fbp_filter_op(operator, filter_type="Shepp-Logan")(data).data
    space, bins = operator.domain, operator.geometry.det_partition
    (x, y), places, image = space.meshgrid, bins.coord_vectors[0], np.zeros(space.shape)
    for angle, view in zip(operator.geometry.angles, np.pad(filtered, ((0, 0), (1, 1)))):
        reach = space.cell_sides[0] * max(abs(np.cos(angle)), abs(np.sin(angle)))
        position = (x * np.cos(angle) + y * np.sin(angle) - places[0]) / bins.cell_sides[0] + 1
        for nearby in (np.floor(position), np.floor(position) + 1):
            share = np.maximum(1 - np.abs(position - nearby) * bins.cell_sides[0] / reach, 0)
            image += view[nearby.astype(int)] * share / reach
    return space.element((image * operator.range.cell_volume).astype(space.dtype))


def best_tv_weight(fit, start, truth):
    def loss(exponent):
        tv = nid.TotalVariation(fit.domain, 10**exponent, EPSILON)
        return -psnr(nid.LBFGSSolver(fit + tv).solve(start, max_iter=200).x, truth)

    return float(10 ** minimize_scalar(loss, bounds=(-5.2, -3.4), options={"xatol": 0.01}).x)


def reconstructions(operator, data, truth, noise_db, iterations):
    """Yield each row's name, its start, and its image."""
    space = operator.domain
    fit = 0.5 * odl.functionals.L2NormSquared(operator.range).translated(data) * operator
    fit = fit + 0.5 * ALPHA * odl.functionals.L2NormSquared(space)
    fbp = paper_fbp(operator, data)
    yield "fbp", "-", fbp

    weight = best_tv_weight(fit, fbp, truth)
    tv = nid.TotalVariation(space, weight, EPSILON)
    smooth = nid.BBWolfeSolver(fit + tv).solve(fbp, max_iter=8 * iterations, tol=1e-6)
    yield "tv", f"FBP; weight {weight:.3g}, {smooth.status} after {smooth.iterations}", smooth.x

    louder = 10 ** ((NOISE_DB - noise_db) / 20)
    edges = [
        nid.NID.from_levels(
            space, LEVELS, louder * weight, construction=construction, stencil="symmetric"
        )
        for construction, weight in WEIGHTS.items()
    ]
    for k, regulariser in enumerate(edges, 1):
        yield (
            f"nid{k}",
            "the TV row",
            nid.BBWolfeSolver(fit + regulariser).solve(smooth.x, iterations).x,
        )
    first = nid.TotalVariation(space, louder * 3e-5, 0.3, stencil="symmetric")
    # One further term takes over the smoothing, and gives way to the faintest edge. The other
    # sharpens strong edges only.
    penalties, weights = [nid.PeronaMalik(0.3), nid.PeronaMalik(12.8)], [2.1e-4, 4e-6]
    further = louder * nid.NID(space, penalties, weights, stencil="symmetric")
    for k, regulariser in enumerate(edges, 1):
        adaptive = nid.AdaptiveNID(first, 0.1 * regulariser + further, omega=OMEGA, zeta=ZETA)
        yield f"anid{k}", "FBP", nid.ArmijoSolver(fit + adaptive).solve(fbp, iterations).x


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--harsh", action="store_true", help="a sinogram SNR of 19.4 dB")
    parser.add_argument("--analytic", action="store_true", help="exact line integrals as data")
    parser.add_argument("--size", type=int, default=256, help="less than 256 is only a quick look")
    parser.add_argument("--iterations", type=int, default=1200)
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    began, noise_db = time.perf_counter(), HARSH_DB if args.harsh else NOISE_DB
    operator, data, truth = nid.phantoms.paper_problem(
        args.seed, analytic=args.analytic, noise_db=noise_db, size=args.size
    )
    across, up = truth.space.meshgrid
    box = (abs(across) < 0.18) & (abs(up + 0.605) < 0.1)  # The three faint ellipses.
    print(f"{'':6}{'SNR (paper)':>15}{'PSNR (paper)':>15}{'SSIM (paper)':>15}  zoomed  start")
    for name, start, x in reconstructions(operator, data, truth, noise_db, args.iterations):
        np.save(args.out / f"{name}.npy", nid.to_image(x))
        ours = f"{snr(x, truth):.2f}", f"{psnr(x, truth):.2f}", f"{ssim(x, truth, paper=True):.3f}"
        cells = "".join(
            f"{mine} ({theirs:.2f})".rjust(15) for mine, theirs in zip(ours, PAPER[name])
        )
        print(f"{name:6}{cells}{psnr(x.data[box], truth.data[box], 1.0):8.2f}  {start}", flush=True)
    print(f"{time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
