"""Laminography, helices and measured poses, on exact line integrals with photon noise."""

import argparse
import json
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import h5py
import matplotlib.pyplot as plt
import numba
import numpy as np
import odl
from cases import psnr
from scipy.spatial.transform import Rotation
from timing import COMMAND, interleaved, timed

import odl_nid as nid
from odl_nid.operators.ray.vectors import VectorGeometry

SOURCE, DETECTOR = 2.5, 1.5  # detector widths


class Case(NamedTuple):
    is_cone: bool
    lean: float = 0.0
    turns: int = 1
    wobbles: bool = False


CASES = {
    "board": Case(False, 30.0),
    "board_cone": Case(True, 30.0),
    "helix": Case(True, turns=3),
    "wobble": Case(True, wobbles=True),
}


def solids(case: Case, size: int, length: float, rng) -> np.ndarray:
    """Return rows of (is a box, value, centre, half sides, turn about z). Others are ellipsoids."""
    unit, out = size / 64, []

    def add(is_box, value, centre, half):
        out.append([is_box, value, *centre, *half, rng.uniform(0, np.pi) * (len(out) > 0)])

    def spot(reach):
        return reach * size * rng.random() ** 0.5 * np.exp(2j * np.pi * rng.random())

    if case.lean:  # A laminate with two layers of tracks, vias between them, and balls of solder.
        add(1, 0.3, (0, 0, 0), (0.33 * size, 0.3 * size, 4 * unit))
        for k in range(26):
            at = spot(0.21)
            add(
                1,
                0.7,
                (at.real, at.imag, (-1) ** k * 2.2 * unit),
                unit * rng.uniform([3, 0.7, 0.7], [7, 1.5, 0.9]),
            )
        for k in range(12):
            at, radius = spot(0.26), unit * rng.uniform(1.2, 2.2)
            add(
                0,
                0.7,
                (at.real, at.imag, k % 2 * (4 * unit + radius)),
                (radius, radius, radius if k % 2 else 3.5 * unit),
            )
        return np.array(out)
    add(0, 0.5, (0, 0, 0), (0.42 * size, 0.36 * size, length * (0.45 if case.wobbles else 2)))
    for _ in range(round(length / unit)):
        at, height = spot(0.25), length * rng.uniform(-0.5, 0.5) * (0.55 if case.wobbles else 1.2)
        add(
            rng.random() < 0.4,
            rng.choice([-0.2, 0.25, 0.5]),
            (at.real, at.imag, height),
            unit * rng.uniform(1.2, 4, 3),
        )
    return np.array(out)


def vectors_for(case: Case, size: int, views: int, pitch: float, rng) -> np.ndarray:
    """The scanner stands still, and the vectors are those that the moving object sees."""
    zoom = 1 + case.is_cone * DETECTOR / SOURCE
    first = (0, -SOURCE * size, 0) if case.is_cone else (0, -1, 0)
    still = np.array([first, (0, case.is_cone * DETECTOR * size, 0), (zoom, 0, 0), (0, 0, zoom)])
    vectors = []
    for angle in np.linspace(0, 2 * np.pi * case.turns, views, endpoint=False):
        turn = Rotation.from_euler("xz", [np.deg2rad(case.lean), angle])
        move = np.array([0, 0, pitch * (angle / (2 * np.pi) - case.turns * (1 - 1 / views) / 2)])
        if case.wobbles:
            turn = Rotation.from_rotvec(np.deg2rad(rng.uniform(-0.5, 0.5, 3))) * turn
            move = rng.uniform(-2, 2, 3)
        vectors.append(turn.apply(still) + np.outer([case.is_cone, 1, 0, 0], move))
    return np.reshape(vectors, (views, 12))


@numba.njit
def _local(solid, x, y, z):
    cos, sin = np.cos(solid[8]), np.sin(solid[8])
    return (cos * x + sin * y) / solid[5], (cos * y - sin * x) / solid[6], z / solid[7]


@numba.njit
def _chord(is_box, p, d):
    if is_box:
        enter, leave = -1e30, 1e30
        for k in range(3):
            a, b = (-1 - p[k]) / (d[k] + 1e-30), (1 - p[k]) / (d[k] + 1e-30)
            enter, leave = max(enter, min(a, b)), min(leave, max(a, b))
        return max(leave - enter, 0.0)
    a, b = d[0] ** 2 + d[1] ** 2 + d[2] ** 2, p[0] * d[0] + p[1] * d[1] + p[2] * d[2]
    return 2 * max(b * b - a * (p[0] ** 2 + p[1] ** 2 + p[2] ** 2 - 1), 0.0) ** 0.5 / a


@numba.njit
def integrals(objects, vectors, is_cone, rows, columns):
    """Return (views, rows, columns), as the means of four rays in each pixel."""
    out = np.zeros((len(vectors), rows, columns))
    for view, each in enumerate(vectors):
        for solid in objects:
            if abs(solid[4] - each[5]) > solid[7] + 2 * columns:
                continue
            centre = solid[2:5]
            at = each[3:6] - centre
            way = is_cone * each[3:6] - each[:3]
            o, w = _local(solid, at[0], at[1], at[2]), _local(solid, way[0], way[1], way[2])
            a, b = (
                _local(solid, each[6], each[7], each[8]),
                _local(solid, each[9], each[10], each[11]),
            )
            for i in range(2 * rows):
                for j in range(2 * columns):
                    u, v = (j + 0.5 - columns) / 2, (i + 0.5 - rows) / 2
                    s = u * a[0] + v * b[0], u * a[1] + v * b[1], u * a[2] + v * b[2]
                    p = o[0] + s[0], o[1] + s[1], o[2] + s[2]
                    d = w[0] + is_cone * s[0], w[1] + is_cone * s[1], w[2] + is_cone * s[2]
                    chord = _chord(solid[0], p, d)
                    if chord > 0:
                        square = 0.0
                        for k in range(3):
                            square += (way[k] + is_cone * (u * each[6 + k] + v * each[9 + k])) ** 2
                        out[view, i // 2, j // 2] += solid[1] * chord * square**0.5 / 4
    return out


def truth_on(space, objects) -> np.ndarray:
    fine = odl.uniform_discr(space.min_pt, space.max_pt, 4 * np.array(space.shape))
    total = np.zeros(fine.shape, "float32")
    for solid in objects:
        reach = np.array([np.hypot(*solid[5:7])] * 2 + [solid[7]])
        near = [np.abs(e - c) <= r for e, c, r in zip(fine.grid.coord_vectors, solid[2:5], reach)]
        places = np.ix_(*(e[m] - c for e, m, c in zip(fine.grid.coord_vectors, near, solid[2:5])))
        x, y, z = _local.py_func(solid, *places)
        inside = (abs(x) < 1) & (abs(y) < 1) & (abs(z) < 1) if solid[0] else x**2 + y**2 + z**2 < 1
        total[np.ix_(*near)] += solid[1] * inside
    return total.reshape(space.shape[0], 4, space.shape[1], 4, -1, 4).mean(axis=(1, 3, 5))


class Scanned(NamedTuple):
    path: Path
    objects: np.ndarray
    pitch: float
    #: The options with the true vectors, and those with a lean that is 3° off or a pitch 5% off.
    exact: dict
    rough: dict


def scanned(folder: Path, case: Case, seed: int, size: int) -> Scanned:
    rng = np.random.default_rng(seed)
    rows = {True: size // 4, False: 5 * size // 8}[case.turns > 1]
    case = case._replace(lean=case.lean * rng.choice([-1, 1]))
    pitch = (case.turns > 1) * rows * rng.uniform(0.7, 0.9) * rng.choice([-1, 1])
    views = 60 * case.turns if pitch else 96
    vectors = vectors_for(case, size, views, pitch, rng)
    objects = solids(case, size, abs(pitch) * case.turns + rows, rng)
    objects[:, 1] *= 2.5 / size
    lines = integrals(objects, vectors, case.is_cone, rows, size)
    with h5py.File(path := folder / "scan.h5", "w") as file:
        file["exchange/data"] = rng.poisson(3000 * np.exp(-lines)).astype("uint16")
        file["exchange/data_white"] = np.full((1, rows, size), 3000, "uint16")
        file["exchange/theta"] = np.linspace(0, 360 * case.turns, views, endpoint=False)
    np.save(folder / "vectors.npy", vectors)
    exact = {"vectors": folder / "vectors.npy", "beam": "cone" if case.is_cone else "parallel"}
    off = rng.choice([-1, 1])
    rough = (
        {"laminography": 30 + 3 * off} if case.lean else {"pitch": abs(pitch) * (1 + 0.05 * off)}
    )
    rough["pixel_size"] = np.linalg.norm(vectors[0, 6:9])
    if case.is_cone:
        rough |= {"source_distance": SOURCE * size, "detector_distance": DETECTOR * size}
    return Scanned(path, objects, pitch or case.lean, exact, exact if case.wobbles else rough)


def flags(options: dict) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def tuned_tv(scan, truth: np.ndarray) -> np.ndarray:
    """Return non-negative TV on the scan's own grid, at the weight that suits the truth best."""
    A, roots = scan.operator, np.sqrt(scan.weights / scan.weights.mean())
    squares = odl.functionals.L2NormSquared(A.range) * A.range.element(roots)
    fit, bounds = 0.5 * squares.translated(scan.data) * A, (0, np.where(scan.support, np.inf, 0))
    top, start = float(truth.max()), [nid.fbp(A, scan.data, blur=1.0)]

    @cache
    def image(octave: int) -> np.ndarray:
        tv = nid.TotalVariation(A.domain, 0.01 * top * 2.0**octave, 3e-3 * top)
        start[0] = nid.LBFGSSolver(fit + tv, bounds).solve(start[0], 150).x
        return scan.image(start[0])

    best = 0
    while (better := max((best, best + 1, best - 1), key=lambda k: psnr(image(k), truth))) != best:
        best = better
    return image(best)


def on_grid_of(scan, volume: np.ndarray, record: dict) -> np.ndarray:
    """Return a command's volume on the slices of another scan, whose grid may be thicker."""
    own, count = scan.settings()["first_slice_z"], len(scan.image(scan.space.zero()))
    places = (own - record["settings"]["first_slice_z"]) / record["cell_size"][1] + np.arange(count)
    inside = (places > -0.5) & (places < len(volume) - 0.5)
    return volume[np.clip(np.rint(places).astype(int), 0, len(volume) - 1)] * inside[:, None, None]


def quality(folder: Path, names, seeds, size: int) -> None:
    for name in names:
        gains, losses = [], []
        for seed in seeds:
            made = scanned(folder, CASES[name], seed, size)
            scan = nid.load_scan(made.path, **made.exact)
            truth = scan.image(truth_on(scan.space, made.objects))
            images, began = [tuned_tv(scan, truth)], time.perf_counter()
            for options in (made.exact, made.rough)[: 1 + (made.rough is not made.exact)]:
                subprocess.run(
                    [*COMMAND, made.path, "-o", folder / "out.npy", *flags(options)], check=True
                )
                record = json.loads((folder / "out.npy.json").read_text())
                images.append(on_grid_of(scan, np.load(folder / "out.npy"), record))
            scores = [psnr(each, truth) for each in images]
            gains.append(scores[1] - scores[0])
            losses.append(scores[1] - scores[-1])
            line = f"{name} {seed}: TV, true and rough geometry {np.round(scores, 2)} dB"
            print(
                f"{line}, by {record['choices']['method']} in {time.perf_counter() - began:.0f} s",
                flush=True,
            )
            cuts = [
                np.vstack([e.take(e.shape[k] // 2, k) for k in range(3)]) for e in (truth, *images)
            ]
            plt.imsave(
                folder / f"{name}-{seed}.png",
                np.hstack(cuts),
                cmap="gray",
                vmin=0,
                vmax=truth.max(),
            )
        print(f"{name}: {np.mean(gains):+.2f} dB over TV, {min(gains):+.2f} at least")
        print(f"  the fit loses up to {max(losses):.2f} dB")


def calibration(folder: Path, names, seeds, size: int) -> None:
    for name in (each for each in names if not CASES[each].wobbles):
        key, misses, bars = "laminography" if CASES[name].lean else "pitch", [], []
        for seed in seeds:
            made = scanned(folder, CASES[name], seed, size)
            found = nid.load_scan(made.path, **made.rough).settings()
            scale = 1 if CASES[name].lean else 100 / made.pitch
            misses.append((found[key] - made.pitch) * scale)
            bars.append(abs(found[f"{key}_error"] * scale))
        within = np.sum(np.abs(misses) <= 2 * np.array(bars))
        print(f"{name}: off by {np.round(misses, 3)} ± {np.round(bars, 3)} degrees or %")
        print(f"  {np.abs(misses).max():.3f} at most; {within} within two error bars", flush=True)


def length(folder: Path, _, seeds, size: int) -> None:
    for turns in (10, 100):
        made = scanned(folder, Case(True, turns=turns), seeds[0], size)
        seconds, peak = timed(
            [*COMMAND, made.path, "-o", folder / "out.npy", "--method=tv", *flags(made.rough)]
        )
        print(f"a helix of {turns} turns: {seconds:.0f} s, {peak:.0f} MB", flush=True)


def pairs(folder: Path, _, __, ___) -> None:
    import itk
    from itk import RTK as rtk

    kind, rng = itk.Image[itk.F, 3], np.random.default_rng(0)
    space = odl.uniform_discr([-64] * 3, [64] * 3, [128] * 3, dtype="float32")
    volume = rng.random(space.shape, "float32")

    def image(values, spacing):
        made = itk.image_from_array(np.ascontiguousarray(values, "float32"))
        made.SetSpacing([spacing, spacing, 1])
        made.SetOrigin([-63.5 * spacing, -63.5 * spacing, -63.5])
        return made

    def run(step, orbit, blank, source):
        step.SetInput(0, blank)
        step.SetInput(1, source)
        step.SetGeometry(orbit)
        step.Update()
        (result := step.GetOutput()).DisconnectPipeline()
        return result

    def compare(name, case, pitch):
        vectors, orbit = (
            vectors_for(case, 128, 180, pitch, rng),
            rtk.ThreeDCircularProjectionGeometry.New(),
        )
        zoom = 1 + DETECTOR / SOURCE
        for source, centre, u, v in vectors.reshape(-1, 4, 3):
            points = (itk.Point[itk.D, 3](each.tolist()) for each in (source, centre))
            orbit.AddProjection(
                *points, *(itk.Vector[itk.D, 3]((each / zoom).tolist()) for each in (u, v))
            )
        poses = vectors.reshape(-1, 4, 3)
        geometry = VectorGeometry(
            poses, True, odl.uniform_partition([-64] * 2, [64] * 2, [128] * 2)
        )
        A = nid.ray_transform(space, geometry, model="fast")

        def joseph():
            forward = rtk.JosephForwardProjectionImageFilter[kind, kind].New()
            lines = run(forward, orbit, image(np.zeros((180, 128, 128)), zoom), image(volume.T, 1))
            run(
                rtk.JosephBackProjectionImageFilter[kind, kind].New(),
                orbit,
                image(0 * volume, 1),
                lines,
            )
            return itk.array_from_image(lines).swapaxes(1, 2)

        theirs = joseph()
        apart = np.linalg.norm(A(volume).data - theirs) / np.linalg.norm(theirs)
        ours, peer = interleaved(lambda: A.adjoint(A(volume)), joseph, rounds=3)
        print(f"{name}: {ours:.2f} s, RTK {peer:.2f} s, {peer / ours:.1f}x; {apart:.1%} apart")

    compare("laminography", CASES["board_cone"], 0)
    compare("a helix", CASES["helix"], 40)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (quality, calibration, length, pairs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 110], metavar=("FIRST", "STOP"))
    parser.add_argument("--size", type=int, default=64, help="the detector's columns")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave scans and pictures")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in args.parts:
            parts[part](
                (args.keep or Path(scratch)).absolute(), args.cases, range(*args.seeds), args.size
            )
