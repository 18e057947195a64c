"""A Helsinki Tomography Challenge 2022 entry: python htc2022.py SCAN.mat OUT.png

Beyond the scan it uses what the challenge told its entrants: the object is an acrylic disc of
70 mm with holes, and the teaching set may serve for calibration. OUT is a 512² binary picture.
"""

import argparse
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy.io import loadmat

import odl_nid as nid

RADIUS = 34.83  # mm; the nominal 70 mm discs, as the teaching set measures them
# What --calibrate prints for the teaching set's solid disc.
CORRECTION = nid.BeamHardening(air=0.015, linear=0.646, quadratic=0.186)
ACRYLIC = 0.0329  # per mm, after the correction; it varies by a few per cent between scans


def calibrate(folder: Path) -> tuple[nid.BeamHardening, float]:
    """Fit the correction and the acrylic's value to the solid disc and its segmentation."""
    scan = nid.load_scan(folder / "htc2022_solid_disc_full.mat", views=slice(0, 720, 8))
    picture = loadmat(folder / "htc2022_solid_disc_full_recon_fbp_seg.mat")["reconFullFbpSeg"]
    disc = scan.space.element(picture[::-1].T.astype("float32"))
    correction = nid.BeamHardening.fit(scan.operator, scan.data, disc)
    return correction, float(correction(scan.data).sum() / scan.operator(disc).data.sum())


def find_disc(scan: nid.Scan) -> tuple[np.ndarray, float]:
    """Return the centre and radius of the circle that touches each view's two outermost rays."""
    geometry, bins = scan.geometry, scan.geometry.det_partition.coord_vectors[0]
    rows, distances = [], []
    for angle, view in zip(geometry.angles, CORRECTION(scan.data) / ACRYLIC):
        inside = np.flatnonzero(view > 6)
        for edge, inward in ((inside[0], 1), (inside[-1], -1)):
            # Near a tangent, the squared chord grows linearly with the depth.
            near = edge + inward * np.arange(4)
            tangent = np.polyval(np.polyfit(view[near] ** 2, bins[near], 1), 0)
            way = geometry.det_to_src(angle, tangent)
            normal = np.array([-way[1], way[0]])
            normal *= inward * np.sign(normal @ geometry.det_axis(angle))
            rows.append(normal)
            distances.append(normal @ geometry.src_position(angle))
    # A short arc says little about the depth of the centre, unless the radius is known.
    system = np.r_[np.c_[rows, -np.ones(len(rows))], [[0, 0, 0.3]]]
    *centre, radius = np.linalg.lstsq(system, [*distances, 0.3 * RADIUS])[0]
    return np.array(centre), float(radius)


def segment(scan: nid.Scan) -> np.ndarray:
    """Return the mask of the acrylic, with row 0 on top."""
    centre, radius = find_disc(scan)
    x, y = scan.space.meshgrid
    depth = radius - np.hypot(x - centre[0], y - centre[1])
    # Nothing lies outside the disc, and its outermost half millimetre is whole.
    lower = 0.9 * ACRYLIC * ((depth > 0.25) & (depth < 0.75))
    result = nid.reconstruct(
        scan.operator,
        scan.data,
        weights=scan.weights,
        materials=2,
        bounds=(lower, None),
        support=depth > -0.15,
        beam_hardening=CORRECTION,
    )
    return nid.to_image(result.labels) > 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path)
    parser.add_argument("out", type=Path, nargs="?")
    parser.add_argument(
        "--calibrate", action="store_true", help="SCAN is the teaching set's folder"
    )
    args = parser.parse_args()
    try:
        if args.calibrate:
            print(*calibrate(args.scan))
        elif args.out is None or args.out.suffix != ".png" or not args.out.parent.is_dir():
            parser.error("OUT must be a .png file in an existing folder")
        else:
            iio.imwrite(args.out, segment(nid.load_scan(args.scan, size=512)).astype("uint8") * 255)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
