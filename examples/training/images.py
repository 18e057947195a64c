"""Simulated images for the network's training: parts, anatomy, materials and scenes.

Each function returns values of about 0 to 1, with the axes (slice, row, column). One slice makes
a 2-D image. An image stands for a patch of a larger one, so shapes reach beyond its border.
"""

import numba
import numpy as np
from scipy import fft, ndimage


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def rotations(rng, count, shape, upright=0.0):
    """Return random rotations, which keep a 2-D image in its plane."""
    angles = rng.uniform(0, np.pi, count)
    is_upright = rng.random(count) < upright
    angles[is_upright] = rng.integers(2, size=is_upright.sum()) * np.pi / 2 + rng.normal(0, 0.03)
    turns = np.zeros((count, 3, 3))
    turns[:, 0, 0] = 1
    turns[:, 1, 1] = turns[:, 2, 2] = np.cos(angles)
    turns[:, 1, 2], turns[:, 2, 1] = np.sin(angles), -np.sin(angles)
    if shape[0] > 1:
        turns[~is_upright] = np.linalg.qr(rng.normal(size=((~is_upright).sum(), 3, 3)))[0]
    return turns


def grain(rng, shape, slope=None, blur=0.0):
    """Return noise of deviation 1, with a power-law spectrum that may favour a direction."""
    wide = (1 if shape[0] == 1 else shape[0] + 8, shape[1] + 10, shape[2] + 10)
    waves = np.stack(np.meshgrid(*map(fft.fftfreq, wide[:2]), fft.rfftfreq(wide[2]), indexing="ij"))
    stretch = rng.choice([1, 1, 1, 2, 4, 10], 3) if rng.random() < 0.5 else np.ones(3)
    turned = np.tensordot(rotations(rng, 1, shape)[0] * stretch[:, None], waves, 1)
    radius = np.sqrt((turned**2).sum(0)) / stretch[shape[0] == 1 :].min() + 0.015
    slope = rng.uniform(0.3, 2) + 0.4 * (shape[0] > 1) if slope is None else slope
    spectrum = radius**-slope * np.exp(-2 * (np.pi * blur * radius) ** 2)
    noise = rng.normal(size=(*radius.shape, 2)).view(complex)[..., 0]
    field = fft.irfftn(noise * spectrum, wide)[: shape[0], : shape[1], : shape[2]]
    return (field - field.mean()) / (field.std() + 1e-20)


def places(rng, shape, bend):
    """Return the cells' coordinates, bent smoothly, since few real outlines are ellipses."""
    coordinates = np.indices(shape).astype(float)
    for axis in range(shape[0] == 1, 3 if bend else 0):
        field = grain(rng, shape, rng.uniform(1.5, 2.5), log_uniform(rng, 0.8, 5))
        coordinates[axis] += field * min(bend / np.diff(field).std(), 5)
    return coordinates


@numba.njit(fastmath=True)
def _paint(image, coordinates, reach, textures, centres, radii, turns, kinds, softness, looks):
    """Paint ellipsoids (kind 0), boxes (1) and wedges (2), each over the earlier ones.

    A look is a value, a ramp along two axes, a texture's strength and number, and the share of the
    underlying image that shows through.
    """
    for k in range(len(centres)):
        turn, radius, look = turns[k], radii[k], looks[k]
        low, high = np.zeros(3, np.int64), np.zeros(3, np.int64)
        for axis in range(3):
            extent = reach + 3 * softness[k] + 1
            for other in range(3):
                extent += abs(turn[other, axis]) * radius[other]
            low[axis] = max(centres[k, axis] - extent, 0)
            high[axis] = min(centres[k, axis] + extent + 1, image.shape[axis])
        for i in range(low[0], high[0]):
            for j in range(low[1], high[1]):
                for m in range(low[2], high[2]):
                    z = coordinates[0, i, j, m] - centres[k, 0]
                    y = coordinates[1, i, j, m] - centres[k, 1]
                    x = coordinates[2, i, j, m] - centres[k, 2]
                    a = (turn[0, 0] * z + turn[0, 1] * y + turn[0, 2] * x) / radius[0]
                    b = (turn[1, 0] * z + turn[1, 1] * y + turn[1, 2] * x) / radius[1]
                    c = (turn[2, 0] * z + turn[2, 1] * y + turn[2, 2] * x) / radius[2]
                    if kinds[k] == 0:
                        size = np.sqrt(a * a + b * b + c * c) + 1e-9
                        slope = (a / radius[0]) ** 2 + (b / radius[1]) ** 2 + (c / radius[2]) ** 2
                        distance = (size - 1) * size / np.sqrt(slope + 1e-18)
                    else:
                        distance = max((abs(a) - 1) * radius[0], (abs(b) - 1) * radius[1])
                        distance = max(distance, (abs(c) - 1) * radius[2])
                        if kinds[k] == 2:
                            distance = max(
                                distance, (b + c) / np.hypot(1 / radius[1], 1 / radius[2])
                            )
                    if distance > 3 * softness[k]:
                        continue
                    cover = 1 / (1 + np.exp(max(4.6 * distance / softness[k], -30)))
                    value = look[0] + look[1] * b + look[2] * c + look[5] * image[i, j, m]
                    value += look[3] * textures[int(look[4]), i, j, m]
                    image[i, j, m] += cover * (value - image[i, j, m])


class Canvas:
    """An image on which shapes are painted."""

    def __init__(self, rng, shape, background, bend=0.0, softness=1.0, textures=None):
        self.rng, self.shape, self.softness = rng, shape, softness
        self.image = np.zeros(shape) + background
        self.coordinates = places(rng, shape, bend)
        self.reach = np.abs(self.coordinates - np.indices(shape)).max()
        self.textures = np.zeros((1, *shape)) if textures is None else np.array(textures)

    def scatter(self, sizes, slender, upright=0.0):
        """Return the centres, radii and rotations of shapes that touch the image."""
        rng, count = self.rng, len(sizes)
        margin = 0.8 * sizes[:, None]
        centres = rng.uniform(-margin, self.shape + margin)
        radii = np.maximum(sizes[:, None] * np.exp(rng.normal(0, slender, (count, 3))), 0.4)
        if self.shape[0] == 1:
            centres[:, 0], radii[:, 0] = 0, 1e3
        return centres, radii, rotations(rng, count, self.shape, upright)

    def count_for(self, sizes, cover):
        """Return how many of these shapes cover the image so many times."""
        inside = 3 * np.minimum(sizes, self.shape[1]) ** 2 / (self.shape[1] + 1.6 * sizes) ** 2
        if self.shape[0] > 1:
            inside *= 1.3 * sizes / (self.shape[0] + 1.6 * sizes)
        return np.searchsorted(np.cumsum(np.minimum(inside, 0.5)), cover) + 1

    def paint(self, geometry, values, kinds=0, ramp=0.0, texture=0.0, through=0.0, softness=1.0):
        rng, count = self.rng, len(geometry[0])
        looks = np.zeros((count, 6))
        looks[:, 0], looks[:, 3], looks[:, 5] = values, texture, through
        looks[:, 1:3] = rng.normal(size=(count, 2)) * np.reshape(ramp, (-1, 1))
        looks[:, 4] = rng.integers(len(self.textures), size=count)
        kinds, softness = np.zeros(count, int) + kinds, np.ones(count) * softness * self.softness
        arrays = self.image, self.coordinates, self.reach, self.textures
        _paint(*arrays, *geometry, kinds, softness, looks)

    def paint_layers(self, size, widths, values, kind=0, **look):
        """Paint one shape with layers of these widths under its surface."""
        centres, radii, turns = self.scatter(np.array([size]), 0.2, upright=0.3)
        depths = np.cumsum([0, *widths])[:, None] * self.rng.uniform(0.7, 1.3, 3)
        count = len(depths)
        geometry = centres.repeat(count, 0), np.maximum(radii - depths, 0.4), turns.repeat(count, 0)
        self.paint(geometry, values, kind, **look)


def blurred(image, width):
    return ndimage.gaussian_filter(image, [width * (len(image) > 1), width, width], mode="nearest")


def parts(rng, shape):
    """Flat bodies in air, with shells, holes and faint inclusions."""
    is_jagged = rng.random() < 0.33
    bend = rng.choice([0, 0, rng.uniform(0, 0.2)])
    canvas = Canvas(rng, shape, 0.0, bend, 0.001 if is_jagged else 1.0)
    mix = rng.dirichlet([2, 0.4, 0.2])
    for _ in range(rng.integers(1, 4)):
        body, kind = rng.uniform(0.15, 1), rng.choice(3, p=mix)
        widths = log_uniform(rng, 1, 9, rng.choice([0, 1]))
        values = [1.0, body * 0.6] if len(widths) else body
        canvas.paint_layers(log_uniform(rng, 18, 110), widths, values, kind)
    in_air = canvas.image < 1e-3
    count = int(log_uniform(rng, 1, 14))
    geometry = canvas.scatter(log_uniform(rng, 1.5, 30, count), rng.uniform(0.1, 0.6), 0.3)
    kinds = rng.choice(3, count, p=mix)
    if rng.random() < 0.3:
        canvas.paint(geometry, rng.choice([0, 1, rng.random()], count), kinds)
    else:
        contrasts = rng.choice([-1, 1], count) * log_uniform(rng, 0.03, 0.6, count)
        ramp = contrasts * rng.choice([0, 0, 0, 0.3])
        canvas.paint(geometry, contrasts, kinds, ramp, through=1)
    if rng.random() < 0.2:
        cracks = canvas.scatter(log_uniform(rng, 6, 40, rng.integers(1, 3)), 0.2)
        cracks[1][:, 2] = rng.uniform(0.3, 1.2)
        canvas.paint(cracks, rng.choice([0, 0, 1]))
    image = np.where(in_air & (rng.random() < 0.6), 0, canvas.image.clip(0))
    if rng.random() < 0.15:
        image *= 1 + rng.uniform(0, 0.1) * grain(rng, shape, 3, 8)
    if not is_jagged and rng.random() < 0.15:
        image *= 1 + log_uniform(rng, 0.01, 0.2) * grain(rng, shape)
    if not is_jagged and rng.random() < 0.25:
        image = blurred(image, rng.uniform(0.3, 1.8))
    return image.clip(0)


def anatomy(rng, shape):
    """Soft tissue and layered, spongy bone, as a scanner with its own blur and noise shows them."""
    spongy = np.tanh(grain(rng, shape, 0.5, log_uniform(rng, 0.6, 2.5)))
    textures = [spongy, grain(rng, shape), grain(rng, shape, 1, 2)]
    tissue = rng.uniform(0.2, 0.5)
    canvas = Canvas(rng, shape, rng.choice([0, tissue]), rng.uniform(0.03, 0.3), 1.0, textures)
    for _ in range(rng.integers(1, 4)):
        layers = rng.integers(1, 7)
        is_bone = np.append(rng.random(layers) < 0.5, rng.random() < 0.2)
        is_bone[0] &= rng.random() < 0.4
        soft = tissue * (1 + rng.normal(0, 0.07, layers + 1))
        values = np.where(is_bone, rng.uniform(0.55, 1, layers + 1), soft)
        texture = np.where(is_bone, 0.15, 0.025) * rng.random(layers + 1) ** 2
        widths = log_uniform(rng, 1, 9, layers)
        look = {"texture": texture, "ramp": texture, "softness": log_uniform(rng, 1, 3, layers + 1)}
        canvas.paint_layers(log_uniform(rng, 10, 120), widths, values, **look)
    in_air = canvas.image < 0.02
    count = int(log_uniform(rng, 1, 30))
    geometry = canvas.scatter(log_uniform(rng, 1, 12, count), 0.6)
    is_strong = rng.random(count) < rng.random() ** 2
    values = np.where(is_strong, rng.choice([0, tissue, 0.8], count), rng.normal(0, 0.025, count))
    canvas.paint(geometry, values, through=~is_strong, softness=log_uniform(rng, 1, 4, count))
    image = blurred(np.where(in_air, 0, canvas.image), rng.uniform(0.3, 1.5))
    image += log_uniform(rng, 0.001, 0.015) * grain(rng, shape, 0, rng.uniform(0.4, 1.2))
    return image.clip(0)


def porous(rng, shape):
    """Pores, grains or fibres of many sizes, in a body that may end within the image."""
    canvas = Canvas(rng, shape, 0.0, rng.choice([0, rng.uniform(0, 0.3)]))
    body = rng.choice([0.8, 0.8, 0.3])
    canvas.paint_layers(rng.choice([60, 400]), [], body)
    in_air = canvas.image < 1e-3
    sizes = np.minimum(log_uniform(rng, 0.8, 6) * rng.random(900) ** -rng.uniform(0.1, 0.5), 25)
    sizes = sizes[: canvas.count_for(sizes, log_uniform(rng, 0.05, 1.0))]
    centres, radii, turns = canvas.scatter(sizes, rng.choice([0, 0, 0.2, 0.5]))
    if rng.random() < 0.25:
        radii[:, 1] *= rng.uniform(4, 20)
        centres, radii, turns = (each[: len(sizes) // 5 + 1] for each in (centres, radii, turns))
        turns[:] = turns[0] if rng.random() < 0.4 else turns
    fillings = rng.choice([0, 1, rng.random()], len(radii), p=rng.dirichlet([2, 0.5, 0.3]))
    if rng.random() < 0.45:  # Each pore keeps a wall, as in a foam.
        order = np.argsort(radii[:, 1]).repeat(2)
        centres, radii, turns, fillings = (a[order] for a in (centres, radii, turns, fillings))
        radii[::2] += log_uniform(rng, 0.2, 2)
        fillings[::2] = body
    canvas.paint((centres, radii, turns), fillings, rng.choice(3, p=[0.85, 0.08, 0.07]))
    image = np.where(in_air, 0, canvas.image)
    if rng.random() < 0.35:
        image *= 1 + log_uniform(rng, 0.01, 0.15) * grain(rng, shape)
    return blurred(image, rng.choice([0, rng.uniform(0.3, 1.5)])).clip(0)


def pattern(rng, shape):
    """Return a texture of deviation 1: phases, veins, growth rings, a weave or soft clouds."""
    kind = rng.integers(6)
    if kind == 5:
        return grain(rng, shape, blur=rng.choice([0, 0.6, 1.5]))
    field = grain(rng, shape, blur=log_uniform(rng, 0.8, 4))
    steepness = 1 / np.sqrt(np.mean(np.diff(field) ** 2) + np.mean(np.diff(field, axis=1) ** 2))
    edge = 2 * steepness / log_uniform(rng, 1, 4)
    if kind == 0:
        image = np.tanh((field - rng.normal(0, 0.6)) * edge)
    elif kind == 1:
        image = np.tanh((np.abs(field) - rng.uniform(0.05, 0.5)) * edge)
    elif kind == 2:
        image = np.tanh(field * rng.uniform(0.3, 2))
    else:
        axes = np.tensordot(rotations(rng, 1, shape, 0.4)[0], np.indices(shape), 1)
        axes -= rng.normal(0, 120, (3, 1, 1, 1))
        period = log_uniform(rng, 3.5, 25)
        sharpness = rng.uniform(0, period / 3)
        phases = [np.hypot(axes[1], axes[2])] if kind == 3 else axes[1 : rng.integers(2, 4)]
        image = np.zeros(shape)
        for phase in phases:
            angle = 2 * np.pi * phase / period + field * rng.random() ** 2 * period / 10
            wave = np.cos(angle + rng.choice([0, 0.6]) * np.cos(angle))
            image = np.maximum(image, np.exp(sharpness * (wave - 1)))
            period *= rng.uniform(1, 2.5)
    return (image - image.mean()) / (image.std() + 1e-3)


def material(rng, shape):
    """A body that is textured all over."""
    image = pattern(rng, shape) + log_uniform(rng, 0.02, 0.6) * grain(rng, shape)
    image = (image - image.min()) / np.ptp(image)
    contrast = log_uniform(rng, 0.2, 1)
    outline = Canvas(rng, shape, 0.0, 0.05)
    outline.paint_layers(rng.choice([50, 400, 400]), [], 1.0)
    return blurred((1 - contrast + contrast * image) * outline.image, rng.uniform(0, 0.8))


def scene(rng, shape):
    """Shaded and textured leaves of all sizes that hide each other, as in a photograph."""
    textures = [grain(rng, shape), grain(rng, shape, rng.uniform(0.2, 1.2)), pattern(rng, shape)]
    backdrop = 0.5 + 0.15 * grain(rng, shape, 3, 6)
    bend = rng.choice([0.02, rng.uniform(0.03, 0.35)], p=[0.3, 0.7])
    canvas = Canvas(rng, shape, 0.5 + 0.3 * (backdrop - 0.5), bend, 1.0, textures)
    spread, upright = rng.uniform(0.08, 0.3), rng.choice([0, 0.1, 0.8])
    # Clutter lies behind a few large things, which leave calm areas.
    for smallest, cover in (log_uniform(rng, 1.2, 10), 1.5), (14, 0.6), (rng.uniform(1.5, 6), 0.08):
        sizes = np.minimum(smallest * rng.random(700) ** -0.55, 70)
        sizes = sizes[: canvas.count_for(sizes, cover * log_uniform(rng, 0.15, 1.6))]
        count = len(sizes)
        geometry = canvas.scatter(sizes, rng.uniform(0.3, 1.1), upright)
        nearest = np.clip(geometry[0].astype(int), 0, np.array(shape) - 1)
        values = backdrop[tuple(nearest.T)] + rng.laplace(0, 0.7 * spread, count).clip(-0.5, 0.5)
        through = np.where(rng.random(count) < 0.3, rng.uniform(0.5, 1, count), 0)
        canvas.paint(
            geometry,
            values * (1 - through) + through * rng.normal(0, 0.5 * spread, count),
            rng.choice(3, count, p=rng.dirichlet([2, 0.6 + 4 * upright, 0.4])),
            ramp=0.12 * rng.random(count) ** 2,
            texture=0.12 * rng.random(count) ** 3,
            through=through,
            softness=np.where(rng.random(count) < 0.3, log_uniform(rng, 1, 8, count), 1),
        )
    image = blurred(canvas.image, rng.choice([0, rng.uniform(0.3, 0.7), rng.uniform(0.3, 1.1)]))
    image += rng.random() ** 2 * (image - blurred(image, 0.9))  # Cameras and resampling sharpen.
    image = 0.5 + (image - image.mean()) * min(rng.uniform(0.08, 0.24) / image.std(), 2.5)
    image += log_uniform(rng, 0.002, 0.015) * grain(rng, shape, rng.uniform(0, 0.6))
    return image.clip(0)


_KINDS = parts, anatomy, porous, material, scene
_SHARES_IN_SLICES = 0.33, 0.16, 0.11, 0.1, 0.3
_SHARES_IN_VOLUMES = 0.27, 0.15, 0.33, 0.17, 0.08


def simulated(rng, shape):
    """Return an image of any kind, and seldom one that is mostly air."""
    shares = _SHARES_IN_SLICES if shape[0] == 1 else _SHARES_IN_VOLUMES
    draw = _KINDS[rng.choice(len(_KINDS), p=shares)]
    while True:
        image = draw(rng, shape)
        if image.std() > 0.03 and np.mean(image > 0.05) > 0.6 * rng.random():
            return image
