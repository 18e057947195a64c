"""Cone beams: the fast pair and FDK beside RTK, the pepper beside mbirjax, and slabs."""

import argparse
import json
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import odl
import unseen
from cases import psnr
from odl.applications import tomo
from speed import grid, pair, report
from timing import COMMAND, interleaved, timed

import odl_nid as nid
from odl_nid.phantoms import Ellipse, add_noise, line_integrals, rasterize


def ellipsoids(size: float) -> list[Ellipse]:
    rng = np.random.default_rng(5)
    return [Ellipse(0.4 / size, (0, 0, 0), size * np.array([0.8, 0.7, 0.85]))] + [
        Ellipse(
            rng.uniform(0.1, 0.4) / size,
            size * rng.uniform(-1, 1, 3) * [0.35, 0.35, 0.55],
            size * rng.uniform(0.08, 0.25, 3),
            rng.uniform(0, 3),
        )
        for _ in range(8)
    ]


def against_rtk(_) -> None:
    import itk
    from itk import RTK as rtk

    kind, space, pitch = itk.Image[itk.F, 3], grid(128, 128, 128, reach=64), 2.2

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

    def compare(arc, shift):
        angles, reach = odl.uniform_partition(0, np.deg2rad(arc), 180), 64 * pitch
        detector = odl.uniform_partition(
            [shift - reach, -reach], [shift + reach, reach], [128, 128]
        )
        geometry, orbit = (
            tomo.ConeBeamGeometry(angles, detector, 320, 192),
            rtk.ThreeDCircularProjectionGeometry.New(),
        )
        for angle in np.rad2deg(geometry.angles):
            orbit.AddProjection(320, 512, angle, shift, 0)
        operator, truth = (
            nid.ray_transform(space, geometry, model="fast"),
            rasterize(ellipsoids(64), space, 2),
        )
        exact, data, volume = (
            line_integrals(ellipsoids(64), geometry),
            operator(truth),
            image(truth.data, 1),
        )
        views = image(data.data.swapaxes(1, 2), pitch)

        def joseph():
            blank = image(np.zeros((180, 128, 128)), pitch)
            lines = run(
                rtk.JosephForwardProjectionImageFilter[kind, kind].New(), orbit, blank, volume
            )
            run(
                rtk.JosephBackProjectionImageFilter[kind, kind].New(),
                orbit,
                image(0 * truth.data, 1),
                lines,
            )

        def fdk():
            run(
                rtk.FDKConeBeamReconstructionFilter[kind].New(),
                orbit,
                image(0 * truth.data, 1),
                views,
            )

        error = np.linalg.norm(data.data - exact) / np.linalg.norm(exact)
        report(
            f"the pair, {arc}°, shift {shift}",
            *interleaved(pair(operator), joseph, rounds=3),
            f"error {error:.1%}",
        )
        if arc == 360:
            report("FDK", *interleaved(lambda: nid.fbp(operator, data), fdk, rounds=3))

    compare(360, 0)
    compare(210, 17.3)


def pepper(_) -> None:
    """Reconstruct from every sixth view, and predict the others, each with its own projector."""
    whole, began = unseen.load("pepper", few=False), time.perf_counter()
    few = unseen.load("pepper", few=True)
    x = nid.reconstruct(few.operator, few.data, weights=few.weights, support=few.support).x
    seconds, error = time.perf_counter() - began, partial(unseen.error, "pepper", whole)
    print(f"ours: {seconds:.0f} s, error {error(unseen.predicted(x, whole)):.2%}", flush=True)
    # With two devices on two cores, XLA's threads can wait for each other until it aborts.
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")
    import mbirjax

    def model(angles):
        made = mbirjax.ConeBeamModel((len(angles), 148, 140), angles, 553.74 / 0.8, 410.66 / 0.8)
        made.set_params(verbose=0)
        return made

    # The peer's stage turns the way that suits it better on a quick FDK.
    def misfit(sign):
        scanner = model(sign * few.angles)
        return np.linalg.norm(
            scanner.forward_project(scanner.fdk_recon(few.sinogram)) - few.sinogram
        )

    sign, began = min((1, -1), key=misfit), time.perf_counter()
    volume = np.asarray(model(sign * few.angles).recon(few.sinogram)[0])
    peer, theirs = (
        time.perf_counter() - began,
        error(np.asarray(model(sign * whole.angles).forward_project(volume))),
    )
    print(f"mbirjax: {peer:.0f} s, {peer / seconds:.1f} times ours; error {theirs:.2%}")


def save_cone(path: Path, size: int, views: int) -> list:
    """Save a noisy scan with a cone angle of 20°, and return the options for it."""
    source, values = size / 2 / np.tan(np.deg2rad(10)), np.empty((views, size, size), "float32")
    detector = odl.uniform_partition([-size / 2] * 2, [size / 2] * 2, [size] * 2)
    for part in np.array_split(np.arange(views), views // 6):
        geometry = tomo.ConeBeamGeometry(
            odl.nonuniform_partition(part * 2 * np.pi / views), detector, source, 0
        )
        values[part] = add_noise(
            line_integrals(ellipsoids(size / 2), geometry), 40, part[0]
        ).swapaxes(1, 2)
    np.save(path, values)
    return [
        "--angles=0:360",
        f"--source-distance={source}",
        "--detector-distance=0",
        "--pixel-size=1",
    ]


def slabs(folder: Path) -> None:
    size, volumes = 128, []
    options = save_cone(path := folder / "cone.npy", size, 60)
    truth = nid.to_image(rasterize(ellipsoids(1), grid(size, size, size), 2))
    for memory in ("8G", "130M"):
        seconds, _ = timed(
            [
                *COMMAND,
                path,
                "-o",
                output := folder / "out.npy",
                "--method=tv",
                f"--memory={memory}",
                *options,
            ]
        )
        volumes.append(np.load(output) * size / 2)
        count = json.loads(Path(f"{output}.json").read_text())["slabs"]
        print(f"{count} slabs: {psnr(volumes[-1], truth):.2f} dB, {seconds:.0f} s", flush=True)
    losses = [psnr(a, t) - psnr(b, t) for a, b, t in zip(*volumes, truth) if t.any()]
    print(f"the largest loss in one slice: {max(losses):.2f} dB")
    np.save(folder / "cuts.npy", [each[:, size // 2] for each in volumes])


def effort(folder: Path) -> None:
    """Few views, solved whole and in slabs. Both should stop after about as much work."""
    options, output = save_cone(path := folder / "few.npy", 288, 45), folder / "few_out.npy"
    truth = nid.to_image(rasterize(ellipsoids(1), grid(288, 288, 288), 1))
    for memory in ("8G", "700M"):
        flags = "--method=tv", f"--memory={memory}", *options
        seconds, peak = timed([*COMMAND, path, "-o", output, *flags])
        score = psnr(np.load(output) * 144, truth)
        print(f"--memory {memory}: {seconds:.0f} s, peak {peak:.0f} MB, {score:.2f} dB", flush=True)


def large(folder: Path) -> None:
    options = save_cone(path := folder / "large.npy", 512, 180)
    seconds, peak = timed(
        [*COMMAND, path, "-o", folder / "large_out.npy", "--method=tv", "--memory=2G", *options]
    )
    print(f"512³ from 180 views: {seconds:.0f} s, peak {peak:.0f} MB")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (against_rtk, pepper, slabs, effort, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the files")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in args.parts:
            parts[part](args.keep or Path(scratch))
