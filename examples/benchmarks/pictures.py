"""Deblurring and denoising without tuning, beside baselines tuned against the truth."""

import argparse
import os
from pathlib import Path

import numpy as np
import odl
import skimage
from cases import best_tv, psnr, random_shapes
from scipy import ndimage
from scipy.io import loadmat
from scipy.optimize import minimize_scalar

import odl_nid as nid
from odl_nid.phantoms import Problem, rasterize
from odl_nid.pictures.restore import restore


def pixels(shape):
    return odl.uniform_discr([0, 0], shape, shape, dtype="float32")


def aligned_psnr(image, sharp):
    """Score without a border of 20 pixels, at the best shift in quarter pixels."""
    inner, whole = np.s_[20:-20, 20:-20], range(-5, 6)
    rough = max(
        ((a, b) for a in whole for b in whole),
        key=lambda by: psnr(np.roll(image, by, (0, 1))[inner], sharp[inner]),
    )
    shifts = (np.add(rough, np.subtract(by, 4) / 4) for by in np.ndindex(9, 9))
    return max(psnr(ndimage.shift(image, by, order=1)[inner], sharp[inner]) for by in shifts)


def levin():
    """Photographs with measured camera shake, from ODL_NID_DATA."""
    for path in sorted(Path(os.environ["ODL_NID_DATA"], "levin2009").glob("*.mat")):
        file = loadmat(path)
        result = nid.reconstruct(
            nid.Blur(pixels(file["y"].shape), file["f"][::-1, ::-1]), file["y"]
        )
        yield path.stem, aligned_psnr(result.x.data, file["x"]), 0, result


def shake(rng):
    path = np.cumsum(np.cumsum(rng.normal(size=(2, 200)), axis=1), axis=1)
    path -= path.mean(axis=1, keepdims=True)
    visits = np.histogram2d(*(6 * path / np.abs(path).max()), 17, [(-8.5, 8.5)] * 2)[0]
    return ndimage.gaussian_filter(visits, 0.5)


def wrong_psf():
    """Photographs with a PSF that is a little off. The baseline is told to trust it."""
    rng, point = np.random.default_rng(4), np.pad([[1.0]], 8)

    faults = {
        "noisy": lambda psf: psf * rng.lognormal(0, 0.25, psf.shape),
        "turned": lambda psf: ndimage.rotate(psf, 6, reshape=False, order=1),
        "smeared": lambda psf: ndimage.gaussian_filter(psf, 0.6),
    }
    for name in ("camera", "coins", "brick"):
        truth = getattr(skimage.data, name)()[60:260, 140:340] / 255
        pairs = {fault: (psf := shake(rng), spoil(psf)) for fault, spoil in faults.items()}
        pairs["wide"] = tuple(ndimage.gaussian_filter(point, width) for width in (1.2, 1.4))
        for fault, (true, given) in pairs.items():
            data = ndimage.convolve(truth, true / true.sum()) + rng.normal(0, 1e-3, truth.shape)
            result = nid.reconstruct(blur := nid.Blur(pixels(truth.shape), given), data)
            kept = nid.reconstruct(blur, data, effects="none")
            scores = (aligned_psnr(each.x.data, truth) for each in (result, kept))
            yield f"{name}, {fault}{', refit' * result.choices['refit']}", *scores, result


def exact_psf(seed=36):
    """Twenty blurs, most with almost no noise. The baseline is told to trust the PSF."""
    rng, point = np.random.default_rng(seed), np.pad([[1.0]], 8)
    for name in ("gravel", "grass", "camera", "brick", "coins"):
        row, column = rng.integers(100, size=2)
        truth = getattr(skimage.data, name)()[row : row + 200, column : column + 200] / 255
        blurs = {f"width {w}": ndimage.gaussian_filter(point, w) for w in (0.8, 1.5)}
        blurs |= {"shake": shake(rng), "disc": 1.0 * (np.hypot(*np.mgrid[-4:5, -4:5]) < 3)}
        for label, psf in blurs.items():
            noise = rng.normal(0, rng.choice([3e-4, 1e-3, 1e-3, 3e-3]), truth.shape)
            data = ndimage.convolve(truth, psf / psf.sum()) + noise
            result = nid.reconstruct(blur := nid.Blur(pixels(truth.shape), psf), data)
            trusting = nid.reconstruct(blur, data, effects="none")
            scores = (
                psnr(each.x.data[20:-20, 20:-20], truth[20:-20, 20:-20])
                for each in (result, trusting)
            )
            yield f"{name}, {label}{', refit' * result.choices['refit']}", *scores, result


def shapes():
    """Piecewise smooth images. The baseline is TV at its best weight."""
    space = odl.uniform_discr([-1, -1], [1, 1], [160, 160], dtype="float32")
    # The noise, the width of a Gaussian blur in pixels, and the samples per pixel side.
    cases = [(0.02, 0, 8), (0.05, 0, 1), (0.1, 0, 8), (0.003, 1, 8), (0.01, 2, 1), (0.03, 1.5, 8)]
    for seed, (noise, width, samples) in enumerate(cases, 100):
        rng = np.random.default_rng(seed)
        truth = rasterize(random_shapes(rng, ramps=seed % 3 > 0), space, samples)
        operator = odl.IdentityOperator(space)
        if width:
            operator = nid.Blur(space, ndimage.gaussian_filter(np.pad([[1.0]], 7), width))
        data = operator(truth) + operator.range.element(
            rng.normal(0, noise, operator.range.shape).astype("float32")
        )
        result = nid.reconstruct(operator, data)
        yield (
            f"noise {noise}, blur {width}",
            psnr(result.x, truth),
            best_tv(Problem(operator, data, truth)),
            result,
        )


def photographs():
    """scikit-image's photographs. The baseline is its denoise_tv_chambolle at its best weight."""
    cases = {
        "camera": 0.1,
        "coins": 0.05,
        "moon": 0.03,
        "text": 0.08,
        "brick": 0.05,
        "grass": 0.1,
        "gravel": 0.04,
        "page": 0.05,
        "chelsea": 0.06,
        "astronaut": 0.1,
    }
    for name, noise in cases.items():
        truth = skimage.img_as_float32(getattr(skimage.data, name)()[:300, :300])
        colour = truth.ndim == 3
        truth = np.moveaxis(truth, 2, 0) if colour else truth
        noisy = truth + np.random.default_rng(0).normal(0, noise, truth.shape).astype("float32")
        grid = pixels(truth.shape[-2:])
        result = nid.reconstruct(odl.IdentityOperator(grid**3 if colour else grid), noisy)

        def loss(exponent, noisy=noisy, truth=truth, axis=0 if colour else None):
            return -psnr(
                skimage.restoration.denoise_tv_chambolle(noisy, 10**exponent, channel_axis=axis),
                truth,
            )

        baseline = -minimize_scalar(loss, bounds=(-2.7, -0.3), options={"xatol": 0.01}).fun
        yield f"{name}, noise {noise}", psnr(result.x, truth), baseline, result


def camera():
    """Shot noise on a Bayer sensor, demosaiced. The baseline is the best Gaussian filter."""
    square, rng = odl.uniform_discr([-1, -1], [1, 1], [200, 200]), np.random.default_rng(8)
    drawn = rasterize(random_shapes(rng, True), square).data[..., None] * [0.6, 0.4, -0.3]
    scenes = {"shapes": drawn + [0.1, 0.2, 0.6]}
    for name in ("astronaut", "coffee", "chelsea"):
        scenes[name] = getattr(skimage.data, name)()[60:260, 140:340] / 255
    box, cross = np.outer([1, 2, 1], [1, 2, 1]) / 4, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
    bayer = np.eye(3)[np.add.outer(np.arange(200) % 2, np.arange(200) % 2)]

    def developed(raw):
        planes = zip(np.moveaxis(raw * bayer, 2, 0), (box, cross, box))
        return np.stack([ndimage.convolve(each, k, mode="mirror") for each, k in planes], axis=2)

    for name, scene in scenes.items():
        truth, noisy = developed(scene), developed(rng.poisson(100 * scene + 2) / 100 - 0.02)
        best = max(
            psnr(ndimage.gaussian_filter(noisy, (s, s, 0)), truth) for s in np.arange(5, 25) / 10
        )
        values, _, result = restore(np.moveaxis(noisy, 2, 0), None, None, print)
        yield name, psnr(np.moveaxis(values, 0, 2), truth), best, result


def blind():
    """Forty textured and flat pictures, half of them blurred. The baseline is the input."""
    rng, square = np.random.default_rng(77), odl.uniform_discr([-1, -1], [1, 1], [112, 112])
    names = "grass", "gravel", "brick", "camera", "moon", "coins", "text", "page"
    for k in range(40):
        name, noise = (*names, "shapes", "shapes")[k // 4], 10 ** rng.uniform(-2.3, -0.9)
        if name == "shapes":
            truth = rasterize(random_shapes(rng, True), square).data
        else:
            row, column = rng.integers(0, 60, 2)
            truth = getattr(skimage.data, name)()[row : row + 112, column : column + 112] / 255
        operator = odl.IdentityOperator(pixels(truth.shape))
        if k % 2:
            line = np.exp(-0.5 * (np.arange(-5, 6) / rng.uniform(0.7, 2)) ** 2)
            operator = nid.Blur(operator.domain, np.outer(line, line), boundary="reflect")
        given = operator(truth).data + rng.normal(0, noise / (1 + 2 * (k % 2)), truth.shape)
        image, _, result = restore(given[None], None, operator.psf if k % 2 else None, str)
        label = f"{name}, {'blurred' if k % 2 else 'noisy'}"
        yield label, psnr(image[0], truth), psnr(given, truth), result


def main():
    parts = levin, wrong_psf, exact_psf, shapes, photographs, camera, blind
    sets = {each.__name__: each for each in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(sets))
    for name in parser.parse_args().sets:
        gains = []
        for label, ours, baseline, result in sets[name]():
            gains.append(ours - baseline)
            print(
                f"{label:24}{ours:7.2f} dB, baseline {baseline:.2f}; {result.choices['method']}",
                flush=True,
            )
        print(f"{name}: mean above the baseline {np.mean(gains):.2f} dB, least {min(gains):.2f}")


if __name__ == "__main__":
    main()
