"""Scans like real ones, with and without faults, scored with the learned series.

Each part stores its scores in ``--scores``, and carries on from those that are there. To compare
with another version, run it with that version first on the path, and give its folder as ``--peer``.
"""

import argparse
import json
import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from cases import psnr
from scanner import (
    MODELLED,
    UNMODELLED,
    Case,
    counts_of,
    displaced,
    draw,
    load,
    transmitted,
    truth_of,
)

import odl_nid as nid

OLDER = ("rings", "shifts", "flux", "response")
NEWER = ("angles", "lens", "motion")


def clean(first: int) -> Iterator[Case]:
    for seed in range(first, first + 100):
        centred = {"structure": ("tube", "cable")[seed // 5 % 2]} if seed % 5 == 0 else {}
        yield draw(seed, **centred)


def faulty(first: int) -> Iterator[Case]:
    """Two in three have one fault, of each kind in turn. The others have a second."""
    kinds = list(MODELLED)
    for seed in range(first + 100, first + 300):
        others = [kinds[np.random.default_rng([seed, 1]).integers(len(kinds))]] * (seed % 3 == 0)
        yield draw(seed, tuple(dict.fromkeys([kinds[seed % len(kinds)], *others])))


def unmodelled(first: int) -> Iterator[Case]:
    for seed in range(first + 300, first + 340):
        yield draw(seed, (UNMODELLED[seed % len(UNMODELLED)],))


def quality(case: Case, image: np.ndarray, truth: np.ndarray, scored: np.ndarray) -> float:
    """A bent response leaves the scale open, so then the best one is taken."""
    if image.shape != truth.shape:
        return 0.0
    image, truth = image[scored], truth[scored]
    if {"hardening", "scatter", "metal"} & set(case.faults):
        image = image * np.vdot(truth, truth) / np.vdot(image, truth)
    return psnr(image, truth)


def image_of(scan: nid.Scan, **options) -> tuple[np.ndarray, list[str]]:
    """With another noise model, the series would give way to a solver."""
    result = nid.reconstruct(scan, method="learned", noise="gaussian", **options)
    return scan.image(result.x), [each.name for each in result.effects]


def scores_of(case: Case, alone: bool) -> dict:
    """Return the default's score and, unless ``alone``, those that it is measured against."""
    counts, truth = counts_of(case), truth_of(case)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        try:
            scan = load(case, counts)
        except nid.ScanError as error:
            return {"question": str(error)}
        if not case.faults:
            effects = [each.name for each in nid.reconstruct(scan, method="fbp").effects]
        seconds = time.process_time() - began
        if alone and not case.faults:
            return {"effects": effects, "seconds": seconds}
        image, effects = image_of(scan)
        found = {"default": quality(case, image, *truth), "effects": effects, "seconds": seconds}
        found["warnings"] = sorted({str(each.message) for each in caught})
        if alone:
            return found
        plain = image_of(scan, effects="none")[0] if effects else image
        counts = counts_of(replace(case, faults=())) if case.faults else counts
        twin = load(case, counts, center=case.axis, tilt=0, direction="normal")
        best = image_of(twin, effects="none")[0]
    return found | {"none": quality(case, plain, *truth), "faultless": quality(case, best, *truth)}


def scored(cases: list[Case], folder: Path, alone: bool = False) -> dict[Case, dict]:
    folder.mkdir(parents=True, exist_ok=True)
    for case in cases:
        if not (path := folder / f"{case.seed}.json").exists():
            path.write_text(json.dumps(scores_of(case, alone)))
    return stored(cases, folder)


def stored(cases: list[Case], folder: Path) -> dict[Case, dict]:
    paths = {case: folder / f"{case.seed}.json" for case in cases}
    found = {case: json.loads(path.read_text()) for case, path in paths.items() if path.exists()}
    if asked := [case.seed for case in found if "question" in found[case]]:
        print(f"{len(asked)} of {len(found)} get a question: {asked}")
    return {case: each for case, each in found.items() if case.seed not in asked}


def report_clean(ours: dict[Case, dict], peer: dict[Case, dict]) -> None:
    losses = np.array([each["faultless"] - each["default"] for each in ours.values()])
    alarms = sum(bool(each["effects"]) for each in ours.values())
    print(f"clean: {alarms} of {len(ours)} get an effect, and {np.sum(losses > 0.5)} lose 0.5 dB;")
    print(f"  the worst loses {losses.max():.2f} dB")
    if shared := [case for case in ours if case in peer]:
        times = [sum(each[case]["seconds"] for case in shared) for each in (ours, peer)]
        alarms = sum(bool(peer[case]["effects"]) for case in shared)
        print(f"  loading, fitting and FBP take {times[0] / times[1]:.2f} of the peer's time")
        print(f"  the peer gives {alarms} of {len(shared)} an effect")


def report_harm(name: str, ours: dict[Case, dict]) -> None:
    harms = np.array([each["none"] - each["default"] for each in ours.values()])
    print(f"{name}: {np.sum(harms > 0.5)} of {len(ours)} end 0.5 dB below effects='none';")
    print(f"  the worst by {harms.max():.2f} dB, and the mean gains {-harms.mean():.2f} dB")


def report_single(ours: dict[Case, dict], peer: dict[Case, dict]) -> None:
    single = {case: MODELLED[case.faults[0]] for case in ours if len(case.faults) == 1}
    telling = [case for case in single if case.arc == 360 and not case.is_round]
    named = sum(single[case] in ours[case]["effects"] for case in telling)
    wrong = sum(bool(set(ours[case]["effects"]) - {single[case]}) for case in telling)
    print(f"one fault, a full turn, not round: {named} of {len(telling)} named, {wrong} wrongly")
    for topic in (*OLDER, *NEWER):
        cases = [case for case in single if single[case] == topic]
        losses = np.array([ours[case]["faultless"] - ours[case]["default"] for case in cases])
        line = f"{topic}: {np.sum(losses <= 1)} of {len(cases)} within 1 dB of the faultless scan"
        gains = [ours[case]["default"] - peer[case]["default"] for case in cases if case in peer]
        print(line + (f"; {np.mean(gains):+.2f} dB over the peer in {len(gains)}" if gains else ""))


def measured(first: int) -> None:
    """Plant each fault in measured scans, and score against their own images without it."""
    folder = Path(os.environ["ODL_NID_DATA"])
    sources = {
        "tooth": nid.load_scan(folder / "tooth.h5", rows=slice(0, 1), bin=2),
        "phantom": nid.load_scan(
            folder / "neutron_phantom.tiff", views=slice(0, None, 3), bin=3, angles="0:360"
        ),
    }
    for name, source in sources.items():
        lines, pitch = source.sinogram[:, None], source.settings()["bin"]
        axis = (source.center + 0.5) / pitch - 0.5
        plain = Case(first, "parallel", 0, *lines.shape[::2], axis, 0, name, False)
        plain = replace(plain, arc=round(np.rad2deg(np.ptp(source.angles))))
        options = {"angles": source.angles, "values": "attenuation", "axes": "views,rows,columns"}
        reference = image_of(nid.load_scan(lines, center=axis, **options))[0]
        for fault in (each for each, topic in MODELLED.items() if topic != "angles"):
            case = replace(plain, faults=(fault,))
            planted = -np.log(transmitted(case, displaced(case, lines, 1, 0)))
            scan = nid.load_scan(planted, **options)
            (image, effects), left = image_of(scan), image_of(scan, effects="none")[0]
            ours, none = (quality(case, e, reference, reference > -np.inf) for e in (image, left))
            print(f"{name}, {fault}: {ours:.1f} dB, {none:.1f} without effects; {effects}")


def main() -> None:
    parts = {each.__name__: each for each in (clean, faulty, unmodelled)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts, "measured"])
    parser.add_argument("--seed", type=int, default=9000, help="the first of 340")
    parser.add_argument("--every", type=int, default=1, help="take only every Nth scan")
    parser.add_argument("--scores", type=Path, default=Path("scores"))
    parser.add_argument("--peer", type=Path, default=Path("peer"))
    parser.add_argument("--as-peer", action="store_true", help="score only the default")
    args = parser.parse_args()
    for part in args.parts:
        if part == "measured":
            measured(args.seed)
            continue
        cases = list(parts[part](args.seed))[:: args.every]
        ours, peer = scored(cases, args.scores, args.as_peer), stored(cases, args.peer)
        if args.as_peer:
            continue
        if part == "clean":
            report_clean(ours, peer)
        else:
            report_harm(part, ours)
        if part == "faulty":
            report_single(ours, peer)


if __name__ == "__main__":
    main()
