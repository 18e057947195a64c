"""PSNR of the automatic reconstruction, beside TV tuned against the truth."""

import argparse

import numpy as np
from cases import CASES, analytic_case, best_tv, psnr

import odl_nid as nid
from odl_nid.metrics import ssim

LEVELS = [0, 0.1, 0.2, 0.3, 0.4, 1]


def shepp_logan(seeds):
    for label, analytic, levels in (
        ("paper", False, None),
        ("paper, levels", False, LEVELS),
        ("analytic", True, None),
    ):
        scores = []
        for seed in seeds:
            operator, data, truth = nid.phantoms.paper_problem(seed, analytic=analytic)
            x = nid.reconstruct(operator, data, levels=levels).x
            scores.append(f"{psnr(x, truth):.2f} dB, SSIM {ssim(x, truth):.3f}")
        print(f"{label}: {'; '.join(scores)}", flush=True)


def random_cases(seeds):
    gains = np.zeros((len(CASES), len(seeds)))
    for k, case in enumerate(CASES):
        for j, seed in enumerate(seeds):
            problem = analytic_case(k, seed)
            gains[k, j] = psnr(nid.reconstruct(*problem[:2]).x, problem.truth) - best_tv(problem)
        print(f"{case}: {gains[k].round(2)} dB above the best TV", flush=True)
    print(f"mean {gains.mean():.2f} dB, least {gains.min():.2f} dB")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (shepp_logan, random_cases)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    args = parser.parse_args()
    for part in args.parts:
        parts[part](args.seeds)
