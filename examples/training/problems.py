"""Simulated inverse problems, whose operators are diagonal in Fourier space or in the image.

A problem is given by its normal equations, H x + M x = b. The precision H acts on frequencies and
M on cells, and both are in units of the noise that the network is told.
"""

import numpy as np
from scipy import fft
from training.images import blurred, grain, log_uniform


def frequencies(shape):
    return np.meshgrid(*map(fft.fftfreq, shape), indexing="ij", sparse=True)


def mirrored(spectrum):
    return np.roll(np.flip(spectrum), 1, (0, 1, 2))


def tomography(rng, shape):
    """Return the precision of a scan with many or few views, a missing wedge or a missing cone."""
    kz, ky, kx = frequencies(shape)
    size, radius, angle = shape[1], np.hypot(ky, kx), np.arctan2(ky, kx)
    pixel = rng.choice([1, rng.uniform(0.7, 1.4), rng.uniform(1.4, 2.3)], p=[0.55, 0.2, 0.25])
    beyond = rng.choice([0, 0.3, 0.3]) * np.exp(-3 * (2 * pixel * radius - 1))
    precision = (
        0.25 / np.maximum(radius, 0.25 / size) * np.where(2 * pixel * radius <= 1, 1, beyond)
    )
    precision = precision * np.sinc(radius * rng.choice([0, pixel])) ** 2
    sampling = rng.choice(["many", "few", "scattered"], p=[0.42, 0.4, 0.18])
    if sampling == "few":
        views = int(log_uniform(rng, 5, 50))
        directions = rng.uniform(0, np.pi) + np.arange(views) * np.pi / views
        distances = np.abs(radius[..., None] * np.sin(angle[..., None] - directions)) * size
        hits = (distances < 0.5).sum(-1)
        precision = precision * hits * np.maximum(np.pi * radius * size, 1) / views
    if sampling == "scattered":
        # In a patch of a large image, the lines of few views look like scattered frequencies.
        chance = np.minimum(1, log_uniform(rng, 0.03, 0.3) / np.maximum(radius, 1e-3))
        precision = precision * (symmetric_draw(rng, radius.shape) < chance) / chance
    if rng.random() < 0.14:
        across = np.abs(np.sin(angle - rng.uniform(0, np.pi))) * radius * size
        precision = precision * (across + 0.5 >= np.sin(rng.uniform(0.15, 0.9)) * radius * size)
    if shape[0] > 1 and rng.random() < 0.15:
        precision = precision * (radius + 0.5 / size >= rng.uniform(0.3, 1) * np.abs(kz))
    if shape[0] > 1 and rng.random() < 0.4:
        precision = precision * np.sinc(kz * rng.uniform(0.5, 1.5)) ** 2
    return precision / log_uniform(rng, 0.008, 1.3 if sampling == "many" else 0.4) ** 2


def symmetric_draw(rng, shape):
    """Return uniform numbers that are equal at opposite frequencies."""
    draw = rng.random(shape)
    return (draw + mirrored(draw)) % 1


def fourier_sampling(rng, shape):
    """Return the precision of scattered samples or lines of k-space, denser near its middle."""
    _, ky, kx = frequencies(shape)
    radius = np.hypot(ky, kx) if rng.random() < 0.6 else np.abs(ky)
    chance = (log_uniform(rng, 0.04, 0.25) / np.maximum(radius, 1e-3)) ** rng.uniform(1, 2)
    return (symmetric_draw(rng, radius.shape) < chance) / log_uniform(rng, 0.004, 0.1) ** 2


def blur(rng, shape):
    """Return the precision of a picture behind a Gaussian blur, a defocus or a shaking camera."""
    kz, ky, kx = frequencies(shape)
    squares = ky**2 + kx**2 + (kz * rng.uniform(0.5, 2)) ** 2
    kind = rng.choice(["gaussian", "defocus", "shake"], p=[0.5, 0.15, 0.35])
    if kind == "gaussian":
        transfer = np.exp(-2 * (np.pi * log_uniform(rng, 0.6, 3)) ** 2 * squares)
    elif kind == "defocus":
        transfer = np.sinc(np.sqrt(squares) * rng.uniform(3, 9))
    else:
        path = np.cumsum(np.cumsum(rng.normal(size=(20, 2)), 0) + 3 * rng.normal(size=2), 0)
        path *= log_uniform(rng, 3, 17) / np.ptp(path, axis=0).max()
        phases = ky[..., None] * path[:, 0] + kx[..., None] * path[:, 1]
        transfer = np.abs(np.exp(2j * np.pi * phases).mean(-1)) * np.exp(-3 * squares)
    return (transfer / log_uniform(rng, 0.002, 0.07)) ** 2


def holes(rng, shape):
    """Return the precision of a picture that lacks single cells, or whole patches."""
    is_known = rng.random(shape) < rng.uniform(0.15, 0.9)
    if rng.random() < 0.3:
        is_known = np.abs(grain(rng, shape, 1, 3)) > rng.uniform(0.05, 0.3)
    return is_known / log_uniform(rng, 0.004, 0.1) ** 2


def shared_noise(rng, shape):
    """Return the spectrum of noise that a scintillator or a camera has blurred."""
    squares = sum(k**2 for k in frequencies(shape))
    return 2 * np.exp(-((2 * np.pi * rng.uniform(0.4, 1.1)) ** 2) * squares) + 0.06


def noise(rng, image, is_scan):
    """Return noise of about deviation 1, with the flaws that measured noise has."""
    shape = image.shape
    values = rng.normal(size=shape)
    if rng.random() < 0.15:  # Neighbours share some of it.
        values = blurred(values, rng.uniform(0.3, 0.5))
    if rng.random() < 0.3:  # It is stronger in some places.
        field = grain(rng, shape, 3, 10) if is_scan else (image - image.mean()) / image.std()
        values *= np.exp(rng.uniform(0, 0.3) * field.clip(-2, 2))
    if rng.random() < 0.2 and is_scan:  # A wild sample, or an aliased edge, leaves a streak.
        _, y, x = np.indices((1, *shape[1:])) - rng.uniform(0, shape[1], (3, 1, 1, 1))
        for angle in rng.uniform(0, np.pi, rng.integers(1, 8)):
            offset = y * np.cos(angle) + x * np.sin(angle) - rng.normal(0, 12)
            values[rng.integers(shape[0])] += rng.laplace(0, 0.7) * (1 - np.abs(offset[0])).clip(0)
    elif rng.random() < 0.1:
        values *= np.sqrt(6 / rng.chisquare(6, shape))
    return values / values.std() * np.exp(rng.normal(0, 0.05))


def through_thin_rays(rng, fine):
    """Return the cell averages of a finer image, and the image that rays through it imply.

    Square cells blur a projection, so the data are sharper than those of the averages. Detail
    beyond the detector's band also folds back into it.
    """
    slices, size = len(fine), fine.shape[1] // 2
    _, ky, kx = frequencies((1, size, size))
    radius, waves = np.hypot(ky, kx), fft.fft2(fine) / 4
    width = rng.choice([0, 0, 1])  # of a bin's sensitive part

    def seen_at(ly, lx):
        rows, columns = (np.rint(each[0] * size).astype(int) for each in (ly, lx))
        shift = np.exp(0.5j * np.pi * (ly + lx))
        blur = np.sinc(width * np.hypot(ly, lx)) / (np.sinc(ly / 2) * np.sinc(lx / 2))
        return waves[:, rows, columns] * shift * blur

    beyond = 1 - 1 / np.maximum(radius, 1e-9)
    signs = np.sign(symmetric_draw(rng, radius.shape) - 0.5) * (radius > 0)
    folded = rng.uniform(0, 0.7) * signs * seen_at(ky * beyond, kx * beyond)
    seen = fft.ifft2((seen_at(ky, kx) + folded) / (np.sinc(ky) * np.sinc(kx))).real
    return fine.reshape(slices, size, 2, size, 2).mean((2, 4)), seen


def channels_of(rng, image, count):
    """Return principal components, with the image as the first. Fainter ones share its edges."""
    found = [image]
    for _ in range(count - 1):
        level = (image - image.mean()) / image.std()
        tint = np.sin(level * log_uniform(rng, 0.3, 2.5) + rng.uniform(0, 7))
        tint = tint * (1 + rng.random() * grain(rng, image.shape, 3, 5))
        tint = blurred(tint + rng.random() ** 3 * grain(rng, image.shape), rng.choice([0, 0.6, 1]))
        found.append(tint * image.std() * log_uniform(rng, 0.05, 0.9))
    return np.array(found)


def simulate(rng, draw, shape, channels):
    """Return a problem for an image ``draw(rng, shape)``, on (channel, slice, row, column)."""
    is_bounded = channels == 1 and rng.random() < 0.7
    kinds = ["scan", "noise", "blur", "k-space", "holes"]
    shares = [0.55, 0.18, 0.13, 0.07, 0.07] if shape[0] == 1 else [0.82, 0.08, 0.06, 0.02, 0.02]
    kind = rng.choice(kinds, p=shares if channels == 1 else [0.2, 0.45, 0.15, 0.1, 0.1])
    if kind == "scan" and channels == 1 and rng.random() < 0.3:
        fine = draw(rng, (shape[0], 2 * shape[1], 2 * shape[2]))
        truth, seen = (each[None] for each in through_thin_rays(rng, fine))
    else:
        truth = seen = channels_of(rng, draw(rng, shape), channels)
    spectral, local = np.zeros(shape), np.zeros(shape)
    if kind == "noise":
        spectral += log_uniform(rng, 0.012, 0.4) ** -2
    elif kind == "holes":
        local += holes(rng, shape)
    else:
        spectral += {"scan": tomography, "blur": blur, "k-space": fourier_sampling}[kind](
            rng, shape
        )
    if kind in ("scan", "noise") and rng.random() < 0.13:
        spectral /= shared_noise(rng, shape)
    spectral = (spectral + mirrored(spectral)) / 2
    sides = []
    for each in seen:
        errors = noise(rng, truth[0], kind == "scan")
        side = fft.ifftn(spectral * fft.fftn(each) + np.sqrt(spectral) * fft.fftn(errors)).real
        sides.append(side + local * each + np.sqrt(local) * errors)
    return {
        "truth": truth,
        "spectral": spectral[None],
        "local": local[None],
        "side": np.array(sides),
        "floor": np.full((1, 1, 1, 1), 0 if is_bounded else -np.inf),
    }
