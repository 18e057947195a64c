"""Volumes: 3-D against slices, slabs against a whole solve, and growth."""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import odl
from cases import psnr
from odl.applications import tomo
from porous import save_porous
from timing import COMMAND, timed

import odl_nid as nid
from odl_nid.phantoms import Ellipse, add_noise, line_integrals, rasterize


def save_scan(path: Path, size: int, slices: int, views: int, noise_db: float) -> tuple[dict, list]:
    """Save exact projections of random ellipsoids. Return loading options and the ellipsoids."""
    rng, height = np.random.default_rng(5), slices / size
    stretch = np.array([1, 1, height])
    shapes = [Ellipse(0.4, (0, 0, 0), stretch * (0.8, 0.7, 0.95))] + [
        Ellipse(
            rng.uniform(0.1, 0.4),
            stretch * rng.uniform(-0.4, 0.4, 3),
            stretch * rng.uniform(0.08, 0.3, 3),
            rng.uniform(0, 3),
        )
        for _ in range(8)
    ]
    angles = odl.nonuniform_partition(np.linspace(0, np.pi, views, endpoint=False))
    geometry = tomo.Parallel3dAxisGeometry(
        angles, odl.uniform_partition([-1, -height], [1, height], [size, slices])
    )
    np.save(
        path,
        add_noise(line_integrals(shapes, geometry), noise_db, 0).swapaxes(1, 2).astype("float32"),
    )
    return {"angles": "0:180", "pixel_size": 2 / size, "center": (size - 1) / 2}, shapes


def quality(folder: Path) -> None:
    options, shapes = save_scan(path := folder / "quality.npy", 64, 64, 40, 35)
    truth = nid.to_image(rasterize(shapes, odl.uniform_discr([-1] * 3, [1] * 3, [64] * 3), 3))
    volumes = {}
    for name, memory in (("whole", None), ("slabs", "400M")):
        began = time.perf_counter()
        record = nid.reconstruct_volume(
            nid.load_scan(path, **options), folder / f"{name}.npy", memory=memory
        )
        volumes[name] = np.load(record["output"])
        print(
            f"{name}: {psnr(volumes[name], truth):.2f} dB, {record['slabs']} slabs, "
            f"{time.perf_counter() - began:.0f} s",
            flush=True,
        )
    gaps = [psnr(a, t) - psnr(b, t) for a, b, t in zip(*volumes.values(), truth)][4:-4]
    print(f"largest loss of the slabs in one slice: {max(gaps):.2f} dB")
    rows = range(4, 64, 8)
    scans = [nid.load_scan(path, rows=slice(k, k + 1), **options) for k in rows]
    flat = [
        scan.image(nid.reconstruct(scan.operator, scan.data, support=scan.support).x)
        for scan in scans
    ]
    print(
        f"every eighth slice: {psnr(np.array(flat), truth[rows]):.2f} dB alone, "
        f"{psnr(volumes['whole'][rows], truth[rows]):.2f} dB in 3-D"
    )


def growth(folder: Path) -> None:
    """Both volumes are too large for the fine grid, so they are solved alike."""
    for slices in (128, 128, 1280):  # The first run may have to compile.
        save_porous(path := folder / "growth.h5", 256, slices, 225)
        output = folder / f"grown{slices}.npy"
        seconds, peak = timed([*COMMAND, path, "-o", output, "--memory=1G"])
        slabs = json.loads(Path(f"{output}.json").read_text())["slabs"]
        print(f"{slices} slices in {slabs} slabs: {seconds:.1f} s, peak {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (quality, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    with tempfile.TemporaryDirectory() as scratch:
        for part in parser.parse_args().parts:
            parts[part](Path(scratch))
