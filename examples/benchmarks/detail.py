"""What the default keeps of a rare feature, and what it invents. Needs ODL_NID_DATA.

Run it with another version first on the path to compare.
"""

import warnings

import numpy as np
from default import parallel_scan, shapes
from scipy import ndimage
from textured import FOLDER

import odl_nid as nid

SIZE, DRAWS = 192, 4
ROWS, COLUMNS = np.mgrid[:SIZE, :SIZE] - (SIZE - 1) / 2


def crack_in_a_foam(rng):
    pores = ndimage.gaussian_filter(rng.standard_normal((2 * SIZE, 2 * SIZE)), 7) > 0.015
    foam = (1 - pores.reshape(SIZE, 2, SIZE, 2).mean((1, 3))) * (np.hypot(ROWS, COLUMNS) < 88)
    angle = rng.uniform(0, np.pi)
    away = np.abs(ROWS * np.cos(angle) + COLUMNS * np.sin(angle))
    return foam, -0.6 * foam * np.clip(1 - away, 0, 1) * (np.hypot(ROWS, COLUMNS) < 30), 2.0


def dot_in_a_flat_region(rng):
    image = shapes(rng)
    is_flat = ndimage.maximum_filter(image, 17) - ndimage.minimum_filter(image, 17) < 0.05
    row, column = rng.choice(np.argwhere(is_flat & (image > 0.1))) - (SIZE - 1) / 2
    return image, 0.08 * np.clip(3 - np.hypot(ROWS - row, COLUMNS - column), 0, 1), 0.6


def kept(draw, seed):
    """Return the share of the feature by which two images differ, whose noise is the same."""
    image, feature, deviation = draw(rng := np.random.default_rng(seed))
    operator = parallel_scan(image, 150)
    noise = rng.normal(0, deviation, operator.range.shape).astype("float32")
    without, with_it = (
        nid.reconstruct(operator, operator(np.float32(each)).data + noise).x.data
        for each in (image, image + feature)
    )
    return np.sum((with_it - without) * feature) / np.sum(feature**2)


def two_turns():
    """Return by how much the fillings of a tube differ between two independent turns."""
    images = []
    for views in slice(0, 360), slice(360, 720):
        scan = nid.load_scan(FOLDER / "vB_XZ.tif", angles="0:750", views=views, bin=2)
        images.append(scan.image(nid.reconstruct(scan).x))
    smooth = ndimage.gaussian_filter(images[0], 4)
    tube = ndimage.binary_fill_holes(smooth > 0.35 * np.percentile(smooth, 99.5))
    first, second = (each[ndimage.binary_erosion(tube, iterations=14)] for each in images)
    return np.sqrt(np.mean((first - second) ** 2)) / np.mean((first + second) / 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for draw in crack_in_a_foam, dot_in_a_flat_region:
        shares = [kept(draw, seed) for seed in range(DRAWS)]
        print(f"{draw.__name__}: {np.mean(shares):.0%} of its contrast, {np.round(shares, 2)}")
    print(f"two turns: their fillings differ by {two_turns():.1%}")
