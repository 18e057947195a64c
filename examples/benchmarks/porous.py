"""Porous objects, with exact line integrals: a rod that holds spheres which do not touch."""

from pathlib import Path

import h5py
import numba
import numpy as np


def spheres_in(size: int, rows: int, count: int, rng, least: float = 1.2) -> np.ndarray:
    """Return (x, y, z, radius, contrast) in pixels from the middle. One row makes them discs."""
    radii = np.minimum(least * rng.random(count) ** (-1 / 1.8), size / 25)
    return _placed(np.sort(radii)[::-1].copy(), 0.46 * size, rows, rng)


@numba.njit
def _placed(radii, rod, rows, rng):
    out, count = np.zeros((len(radii), 5)), 0
    for radius in radii:
        for _ in range(20):
            away, turn = (rod - radius - 2) * rng.random() ** 0.5, 2 * np.pi * rng.random()
            x, y, z = away * np.cos(turn), away * np.sin(turn), (rng.random() - 0.5) * (rows - 1)
            for a in out[:count]:
                if (a[0] - x) ** 2 + (a[1] - y) ** 2 + (a[2] - z) ** 2 < (a[3] + radius + 1) ** 2:
                    break
            else:
                out[count] = x, y, z, radius, -1.0 if rng.random() < 0.6 else 0.25
                count += 1
                break
    return out[:count]


@numba.njit
def _near(middle, reach, count):
    first = int(middle + (count - 1) / 2 - reach)
    return range(max(first, 0), min(first + int(2 * reach) + 3, count))


@numba.njit
def projections(spheres, size, rows, angles, source=1e7):
    """Return (views, rows, columns), for a detector through the axis and a source so far off."""
    out = np.zeros((len(angles), rows, size), np.float32)
    for view, angle in enumerate(angles):
        for u in range(size):
            across = u - (size - 1) / 2
            flat = np.hypot(source, across)
            chord = 2 * max((0.46 * size) ** 2 - (source * across / flat) ** 2, 0) ** 0.5
            out[view, :, u] = chord * np.hypot(flat, np.arange(rows) - (rows - 1) / 2) / flat
        for x, y, z, radius, contrast in spheres:
            side, depth = (
                x * np.cos(angle) + y * np.sin(angle),
                y * np.cos(angle) - x * np.sin(angle),
            )
            zoom = source / (source + depth)
            for row in _near(z * zoom, 1.1 * radius * zoom, rows):
                for u in _near(side * zoom, 1.1 * radius * zoom, size):
                    across, up = u - (size - 1) / 2, row - (rows - 1) / 2
                    a, b = across / zoom - side, up / zoom - z
                    miss = (
                        a * a + b * b - (a * across + b * up) ** 2 / (source**2 + across**2 + up**2)
                    )
                    out[view, row, u] += 2 * contrast * max(radius**2 - miss, 0) ** 0.5
    return out


@numba.njit
def truth_of(spheres, size, rows):
    """Return (slices, y downward, x) as the files hold it."""
    out, places = np.zeros((rows, size, size), np.float32), np.arange(size) - (size - 1) / 2
    for i in range(size):
        out[:, i] = np.clip(0.46 * size - np.hypot(places, places[i]) + 0.5, 0, 1)
    parts = (np.arange(4) - 1.5) / 4
    heights = parts * (rows > 1)
    for x, y, z, radius, contrast in spheres:
        for k in _near(z, radius + 1, rows):
            for i in _near(-y, radius + 1, size):
                for j in _near(x, radius + 1, size):
                    inside = 0
                    for c in heights + (k - (rows - 1) / 2 - z):
                        for b in parts:
                            for a in parts:
                                square = (places[j] + a - x) ** 2 + (places[i] + b + y) ** 2
                                inside += square + c * c < radius**2
                    out[k, i, j] += contrast * inside / 64
    return out


def save_counts(path: Path, attenuation, angles, photons: float, rng) -> None:
    with h5py.File(path, "w") as file:
        counts = file.create_dataset("exchange/data", attenuation.shape, "uint16")
        for view, values in enumerate(attenuation):
            counts[view] = rng.poisson(photons * np.exp(-values))
        flats = rng.poisson(photons, (60, *attenuation.shape[1:]))
        file["exchange/data_white"] = flats.astype("uint16")
        file["exchange/theta"] = np.rad2deg(angles)


def save_porous(path, size=1024, rows=112, views=900, photons=3000, seed=0, source=None):
    """Save a scan, and return its truth, the rod's attenuation per pixel, and the spheres."""
    rng, density = np.random.default_rng(seed), 1.403 / size
    count = round(30_000 * (size / 1024) ** 2 * (rows + 8) / 120)
    spheres = spheres_in(size, rows, count, rng)
    angles = np.linspace(0, np.pi * (2 if source else 1), views, endpoint=False)
    exact = projections(spheres, size, rows, angles, source or 1e7)
    save_counts(path, density * exact, angles, photons, rng)
    return truth_of(spheres, size, rows), density, spheres
