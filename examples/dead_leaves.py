"""Simulated training images: overlapping shapes of all sizes, with ramps, stripes and grain."""

import numpy as np
from scipy import fft, ndimage


def _grain(rng: np.random.Generator, size: int) -> np.ndarray:
    """Return noise of deviation 1, with a power-law spectrum that may favour a direction."""
    u, v, turn = fft.fftfreq(size)[:, None], fft.rfftfreq(size), rng.uniform(0, np.pi)
    along, across = u * np.cos(turn) + v * np.sin(turn), v * np.cos(turn) - u * np.sin(turn)
    radius = np.hypot(along * rng.choice([1, 1, 2, 5]), across) + 0.01
    field = fft.irfft2(fft.rfft2(rng.normal(size=(size, size))) * radius ** -rng.uniform(0.8, 2))
    return (field - field.mean()) / field.std()


def dead_leaves(rng: np.random.Generator, size: int) -> np.ndarray:
    """Return an image with values of about 0 to 1. It is drawn twice as fine, and then blurred."""
    fine = 2 * size
    image, grains = np.full((fine, fine), rng.random()), [_grain(rng, fine) for _ in range(3)]
    smallest, largest = np.exp(rng.uniform(np.log(3), np.log(40))), 1.0 * fine
    backdrop = ndimage.zoom(rng.random((5, 5)), fine / 5, order=1)
    spread, covered = rng.uniform(0.1, 0.3), 0.0
    while covered < 2.5 * fine**2:
        radius = (smallest**-2 - rng.random() * (smallest**-2 - largest**-2)) ** -0.5
        centre, turn = rng.uniform(0, fine, 2), rng.uniform(0, np.pi)
        if rng.random() < 0.25:  # Made things stand upright.
            turn = rng.integers(2) * np.pi / 2 + rng.normal(0, 0.04)
        stretch = np.exp(abs(rng.normal(0, 0.9)))
        reach = radius * np.hypot(stretch, 1 / stretch)
        box = tuple(slice(max(int(c - reach), 0), min(int(c + reach) + 1, fine)) for c in centre)
        x, y = (places - c for places, c in zip(np.ogrid[box], centre))
        u, v = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
        a, b = u / (radius * stretch), v * stretch / radius
        inside = np.hypot(a, b) < 1 if rng.random() < 0.6 else np.maximum(abs(a), abs(b)) < 1
        value = backdrop[tuple(centre.astype(int))] + rng.normal(0, spread)
        value = value + rng.normal(0, 0.04) * a + rng.normal(0, 0.04) * b
        value += grains[rng.integers(3)][box] * 0.07 * rng.random() ** 3
        if rng.random() < 0.06:
            value += rng.uniform(0, 0.15) * np.sin(v * 2 * np.pi / rng.uniform(7, 30))
        image[box][inside] = value[inside]
        covered += inside.sum()
    # Few real outlines are ellipses or rectangles.
    bends = [_grain(rng, fine) for _ in range(2)]
    reach = rng.uniform(4, 12)
    bends = np.array([ndimage.gaussian_filter(each, reach, mode="wrap") for each in bends])
    bends *= rng.uniform(0, 0.3) / np.diff(bends).std()
    image = ndimage.map_coordinates(image, np.indices(image.shape) + bends, order=1, mode="mirror")
    sharp, soft = (ndimage.gaussian_filter(image, s) for s in (rng.uniform(0.4, 1.3), 3))
    depth = np.clip(_grain(rng, fine)[:: fine // 4, :: fine // 4] - 0.7, 0, 1)[:4, :4]
    image = sharp + ndimage.zoom(depth, fine / 4, order=1) * (soft - sharp)
    image = image.reshape(size, 2, size, 2).mean(axis=(1, 3))
    # Cameras and resampling sharpen.
    image += rng.random() ** 2 * (image - ndimage.gaussian_filter(image, 0.9))
    return image.astype("float32")


def dead_leaves_volume(rng: np.random.Generator, size: int) -> np.ndarray:
    """Return a volume of grains, pores, fibres and sheets, with values of about 0 to 1."""
    fine = 2 * size
    waves = np.sqrt(sum(np.ix_(*[fft.fftfreq(fine) ** 2] * 2, fft.rfftfreq(fine) ** 2))) + 0.01
    field = fft.irfftn(fft.rfftn(rng.normal(size=[fine] * 3)) * waves ** -rng.uniform(1.6, 3))
    field = (field - field.mean()) / field.std()
    volume = np.full(field.shape, 0.5) + field * 0.2 * rng.random() ** 4
    if rng.random() < 0.3:  # Two phases that wind through each other, or a wall between them.
        smooth = ndimage.gaussian_filter(field, rng.uniform(1, 6) * np.exp(rng.normal(0, 0.4, 3)))
        depth = (smooth - np.median(smooth)) / np.diff(smooth).std()
        phase = depth > 0 if rng.random() < 0.6 else np.abs(depth) < rng.uniform(0.7, 6)
        volume += rng.uniform(0.3, 1) * phase
    smallest, share = np.exp(rng.uniform(np.log(2), np.log(10))), np.exp(rng.uniform(-4.5, 0.3))
    # Most objects have a few materials, of which one may be faint.
    materials = 0.5 + rng.choice([-1, 1], 3) * np.exp(rng.uniform(np.log([0.6, 0.12, 0.04]), 0))
    materials = materials if rng.random() < 0.7 else rng.random(50)
    slender, covered, tries = rng.choice([0, 0.3, 1.0], p=[0.3, 0.4, 0.3]), 0.0, 0
    while covered < share * fine**3 and (tries := tries + 1) < 1500:
        radius = min(smallest * rng.random() ** -0.5, fine / 2)
        radii = np.clip(radius * np.exp(rng.normal(0, slender, 3)), 1, fine)
        centre, turn = rng.uniform(0, fine, 3), np.linalg.qr(rng.normal(size=(3, 3)))[0]
        is_round = rng.random() < 0.8 or not slender
        reach = np.linalg.norm(turn * radii[:, None], 2 if is_round else 1, axis=0)
        box = tuple(
            slice(max(int(c - r), 0), min(int(c + r) + 1, fine)) for c, r in zip(centre, reach)
        )
        places = [(each - c).astype("f") for each, c in zip(np.ogrid[box], centre)]
        axes = [
            sum(map(np.multiply, np.float32(row), places)) ** 2 for row in turn / radii[:, None]
        ]
        inside = (sum(axes) if is_round else np.max(axes, axis=0)) < 1
        volume[box][inside] = rng.choice(materials)
        covered += inside.sum()
    volume = ndimage.gaussian_filter(volume, 1.6 * rng.random() ** 3)
    return volume.reshape(size, 2, size, 2, size, 2).mean(axis=(1, 3, 5)).astype("float32")
