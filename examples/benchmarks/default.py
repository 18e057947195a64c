"""The default method, with no hints, beside the default of another version. Needs ODL_NID_DATA.

Run it with that version first on the path and ``--label peer``, and then with this one. Both runs
keep their scores and images in ``--scores``. Times are core-seconds of the whole call.
"""

import argparse
import json
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import adapted
import learned
import noise as noises
import numpy as np
import odl
import trajectories
from cases import analytic_case
from odl.applications import tomo
from operators import Linear, pixels, scene
from porous import save_porous
from scipy import fft, ndimage
from skimage import color, data as photos, io
from textured import FOLDER, textured_case

import odl_nid as nid
from odl_nid.metrics import psnr

PHOTOGRAPHS = "camera", "coins", "astronaut", "coffee", "chelsea", "rocket", "text", "moon", "clock"


def photograph(rng, size=256, grey=True):
    names = PHOTOGRAPHS[:6] if grey else PHOTOGRAPHS[2:6]
    image = getattr(photos, rng.choice(names))() / 255
    image = color.rgb2gray(image) if grey and image.ndim == 3 else image
    row, column = ((np.array(image.shape[:2]) - size) * rng.uniform(0.3, 0.7, 2)).astype(int)
    return image[row : row + size, column : column + size].astype("float32")


def head(name, size):
    """Return a clinical slice as Hertrich et al. scale it (arXiv:2510.01755)."""
    values = np.clip((np.load(FOLDER / "head.npz")[name] * 0.01998 + 20) / 81.36, 0, 1)
    return ndimage.zoom(values, size / 512, order=1).astype("float32")


def parallel_scan(truth, views, arc=np.pi):
    size = len(truth)
    space = odl.uniform_discr([-size / 2] * 2, [size / 2] * 2, truth.shape, dtype="float32")
    bins = round(size * 2**0.5)
    detector = odl.uniform_partition(-bins / 2, bins / 2, bins)
    geometry = tomo.Parallel2dGeometry(odl.uniform_partition(0, arc, views), detector)
    return nid.ray_transform(space, geometry)


def noisy(rng, operator, truth, deviation):
    exact = operator(truth).data
    return operator, (exact + rng.normal(0, deviation, exact.shape)).astype("float32"), truth


def flat(index, rng):
    operator, data, truth = analytic_case(index, int(rng.integers(1000, 10**6)))
    return operator, data, truth.data


def textured(name, views, noise_db, rng):
    views, noise_db = round(views * rng.uniform(0.85, 1.15)), noise_db + rng.uniform(-2, 2)
    operator, data, truth = textured_case(name, views, noise_db, int(rng.integers(10**6)))
    return operator, data, truth.data


def material(name, shared, rng):
    return adapted.simulated(name, int(rng.integers(10**6)), 2, shared)


def wedge(degrees, draw, rng):
    truth = draw(rng)
    return noisy(rng, parallel_scan(truth, degrees, np.deg2rad(degrees)), truth, 0.4 * truth.max())


def blur(width, deviation, draw, rng):
    truth = draw(rng)
    point = np.pad(np.ones((1, 1)), 7)
    psf = ndimage.gaussian_filter(point, width)
    if np.ndim(width):
        psf = ndimage.rotate(psf, rng.uniform(0, 180), reshape=False, order=1)
    return noisy(rng, nid.Blur(pixels(*truth.shape), psf, boundary="reflect"), truth, deviation)


def inpainting(share, draw, rng):
    truth = draw(rng)
    mask = rng.random(truth.shape) < share

    def back(values):
        return np.bincount(np.flatnonzero(mask), values, mask.size).reshape(mask.shape)

    samples = odl.rn(mask.sum(), "float32")
    return noisy(rng, Linear(pixels(*mask.shape), samples, lambda x: x[mask], back), truth, 0.015)


def k_space(draw, rng):
    truth = draw(rng)
    steps = fft.fftfreq(len(truth))
    mask = rng.random(truth.shape) < (0.11 / (np.hypot(steps[:, None], steps) + 1e-3)) ** 2

    def back(values):
        full = np.zeros(mask.shape, complex)
        full[mask] = [1, 1j] @ values.reshape(2, -1)
        return fft.ifft2(full, norm="ortho").real

    def forward(x):
        return np.r_[(values := fft.fft2(x, norm="ortho")[mask]).real, values.imag]

    operator = Linear(pixels(*mask.shape), odl.rn(2 * mask.sum(), "float32"), forward, back)
    return noisy(rng, operator, truth, 0.012 * truth.max())


def denoising(deviation, draw, rng):
    truth = draw(rng)
    return noisy(rng, odl.IdentityOperator(pixels(*truth.shape)), truth, deviation)


def colours(rng):
    truth = np.moveaxis(photograph(rng, 192, grey=False), 2, 0).copy()
    data = (truth + rng.normal(0, 0.08, truth.shape)).astype("float32")
    return odl.IdentityOperator(pixels(192, 192) ** 3), data, truth


def other_noise(kind, is_scan, rng):
    if is_scan:
        operator, _, truth = analytic_case(5, int(rng.integers(1000, 10**6)))
        truth = truth.data
    else:
        truth = photograph(rng, 160) + 0.05
        operator = odl.IdentityOperator(pixels(*truth.shape))
    return operator, kind(rng, operator(truth).data)[0].astype("float32"), truth


def shapes(rng):
    return scene(rng, 192).data


def brain(rng):
    return head(rng.choice(["base", "brain"]), 192)


IMAGES = {
    **{f"CT, flat {index}": partial(flat, index) for index in (0, 1, 2, 4, 6, 7, 8, 9, 11)},
    "CT, skull base, 150 views": partial(textured, "base", 150, 42),
    "CT, skull base, 50 views": partial(textured, "base", 50, 48),
    "CT, brain, 100 views": partial(textured, "brain", 100, 46),
    "CT, brain, 720 views": partial(textured, "brain", 720, 34),
    "CT, brick": partial(textured, "brick", 120, 48),
    "CT, grass": partial(textured, "grass", 180, 52),
    "CT, foam": partial(material, "foam", False),
    "CT, fibres": partial(material, "fibres", False),
    "CT, wood, shared noise": partial(material, "wood", True),
    "CT, pores, shared noise": partial(material, "pores", True),
    "wedge, flat": partial(wedge, 120, shapes),
    "wedge, head": partial(wedge, 140, brain),
    "blur, photograph": partial(blur, 1.6, 0.01, photograph),
    "streak, photograph": partial(blur, (2.5, 0.5), 0.02, photograph),
    "blur, flat": partial(blur, 2.0, 0.02, shapes),
    "inpainting, photograph": partial(inpainting, 0.4, partial(photograph, size=192)),
    "inpainting, flat": partial(inpainting, 0.3, shapes),
    "MRI, head": partial(k_space, brain),
    "MRI, flat": partial(k_space, shapes),
    "noise, photograph": partial(denoising, 0.06, photograph),
    "noise, flat": partial(denoising, 0.1, shapes),
    "noise, colours": colours,
    **{f"{kind.__name__}, CT": partial(other_noise, kind, True) for kind in noises.NOISES[1:]},
    **{f"{k.__name__}, picture": partial(other_noise, k, False) for k in noises.NOISES[1:]},
}


def solved(operator, data, truth, peak=None):
    """Return a function that reconstructs, and gives the result, its image and the truth."""

    def solve(method):
        result = nid.reconstruct(operator, data, method=method)
        return result, lambda x: np.asarray(x.asarray()), truth, peak or np.ptp(truth)

    return solve


def images(seed):
    for index, (name, draw) in enumerate(IMAGES.items()):
        yield name, lambda d=draw, k=index: solved(*d(np.random.default_rng([seed, k])))


def published(seed):
    def paper():
        operator, data, truth = nid.phantoms.paper_problem(seed)
        return solved(operator, data, truth.data)

    def hertrich(name):
        truth = head(name, 362)
        problem = noisy(np.random.default_rng(seed), parallel_scan(truth, 60), truth, 0.7)
        return solved(*problem, truth.max())

    def set12(path):
        truth = (io.imread(path) / 255).astype("float32")
        rng = np.random.default_rng([seed, int(path.stem)])
        return solved(*denoising(25 / 255, lambda _: truth, rng), 1.0)

    yield "the paper's problem", paper
    for name in "base", "brain":
        yield f"Hertrich's setting, {name}", partial(hertrich, name)
    for path in sorted(FOLDER.glob("set12/*.png")):
        yield f"Set12, {path.stem}", partial(set12, path)


def volumes(seed):
    def from_file(save):
        folder = tempfile.TemporaryDirectory()
        options, truth_of = save(Path(folder.name) / "scan.h5")
        scan = nid.load_scan(Path(folder.name) / "scan.h5", **options)
        truth = truth_of(scan)

        def solve(method, _=folder):
            return nid.reconstruct(scan, method=method), scan.image, truth, np.ptp(truth)

        return solve

    def structure(name, photons, views, path):
        truth, density = learned.save_object(path, name, photons, seed, 112, 16, views)
        return {}, lambda _: truth * density

    def pores(views, source, path):
        truth, density, _ = save_porous(path, 96, 24, views, 3000, seed, source)
        cone = {"source_distance": source, "detector_distance": 0, "pixel_size": 1}
        return cone if source else {}, lambda _: truth * density

    def posed(name, path):
        made = trajectories.scanned(path.parent, trajectories.CASES[name], seed, 48)
        return made.exact, lambda scan: scan.image(trajectories.truth_on(scan.space, made.objects))

    saves = {
        "foam, 120 views": partial(structure, "foam", 1000, 120),
        "foam, 30 views": partial(structure, "foam", 10_000, 30),
        "fibres, 120 views": partial(structure, "fibres", 1000, 120),
        "cracks, 40 views": partial(structure, "cracks", 10_000, 40),
        "tissue, 120 views": partial(structure, "tissue", 10_000, 120),
        "pores, 100 views": partial(pores, 100, None),
        "pores, a cone of 48 views": partial(pores, 48, 300.0),
        **{name: partial(posed, name) for name in ("wobble", "helix", "board")},
    }
    for name, save in saves.items():
        yield name, partial(from_file, save)


def score(prepare, method, stem):
    solve = prepare()
    began = time.process_time()
    result, as_array, truth, peak = solve(method)
    seconds, image = time.process_time() - began, as_array(result.x)
    np.savez(f"{stem}.npz", image=image, truth=truth)
    scores = {"psnr": psnr(image, truth, float(peak)), "seconds": seconds}
    if getattr(result, "error", None) is not None:
        scores["honesty"] = float(
            np.linalg.norm(as_array(result.error)) / np.linalg.norm(image - truth)
        )
    return scores | {"method": result.choices["method"]}


def report(part, rows):
    pairs = [(ours, peer) for ours, peer in rows if peer]
    line = f"{part}: {np.mean([ours['psnr'] for ours, _ in rows]):.2f} dB"
    if pairs:
        gains = [ours["psnr"] - peer["psnr"] for ours, peer in pairs]
        speed = np.mean([peer["seconds"] / ours["seconds"] for ours, peer in pairs])
        line += f", {np.mean(gains):+.2f} over the peer, {min(gains):+.2f} at least"
        line += f"; {speed:.1f} times as fast"
    if ratios := [ours["honesty"] for ours, _ in rows if "honesty" in ours]:
        honest = np.count_nonzero(np.abs(np.log(ratios)) <= np.log(1.3))
        line += (
            f"; the expected error is within 1.3 times the true one in {honest} of {len(ratios)}"
        )
    print(line, flush=True)


def main():
    parts = {each.__name__: each for each in (images, published, volumes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--label", default="ours", help="the version that runs")
    parser.add_argument("--method", default="auto", help="a method by name, in both versions")
    parser.add_argument("--every", type=int, default=1, help="take only every Nth case")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="a part of the cases' names")
    parser.add_argument("--scores", type=Path, default=Path("default"))
    args = parser.parse_args()
    args.scores.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    nid.reconstruct(*nid.phantoms.paper_problem(size=96)[:2])  # It may have to compile.
    for part in args.parts:
        rows = []
        cases = [case for case in parts[part](args.seed) if args.only in case[0]]
        for name, prepare in cases[:: args.every]:
            stem = args.scores / f"{args.seed} {name} {args.method}"
            if not (path := Path(f"{stem} {args.label}.json")).exists():
                path.write_text(json.dumps(score(prepare, args.method, f"{stem} {args.label}")))
            ours, other = json.loads(path.read_text()), Path(f"{stem} peer.json")
            peer = json.loads(other.read_text()) if other.exists() else None
            line = "{:28} {psnr:.2f} dB by {method} in {seconds:.1f} s".format(name, **ours)
            if peer:
                line += f"; {ours['psnr'] - peer['psnr']:+.2f} dB over "
                line += "{method} in {seconds:.1f} s".format(**peer)
            print(
                line + f"; error × {ours.get('honesty', 0):.2f}" * ("honesty" in ours), flush=True
            )
            rows.append((ours, peer))
        if rows:
            report(part, rows)


if __name__ == "__main__":
    main()
