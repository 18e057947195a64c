"""What is stated wins, a fit must make the data fit, and otherwise there is a question."""

import nibabel
import numpy as np
import pytest
from helpers import projections, relative
from scipy import ndimage

import odl_nid as nid


def test_an_arc_that_is_no_half_or_full_turn_is_asked_for():
    values, _ = projections(80, arc=240)
    with pytest.raises(nid.ScanError, match="--angles"):
        nid.load_scan(values, axes="views,rows,columns")


def test_info_prints_a_question_and_the_sheet_answers_it(tmp_path, run):
    values, _ = projections(20, arc=40)
    np.save(scan := tmp_path / "scan.npy", values)
    said = run("info", scan, "--angles", "0:40")
    assert "--centers" in str(said) and "20 views" in str(said)
    run("preview", scan, "--angles", "0:40", "--centers", "17:23", "-o", tmp_path / "sheet.png")
    assert (tmp_path / "sheet.png").stat().st_size > 1000


def test_a_section_gets_a_slab_that_is_wider_than_the_detector(rng):
    degrees, columns = np.arange(-60.0, 61, 3), np.arange(48) - 23.5
    x, y = rng.uniform(-60, 60, 90), rng.uniform(-4, 4, 90)
    turns = np.deg2rad(degrees)[:, None, None]
    lines = np.exp(-((columns[:, None] - x * np.cos(turns) - y * np.sin(turns)) ** 2) / 5).sum(-1)
    scan = nid.load_scan(lines, angles=degrees, center=23.5, values="attenuation", thickness=16)
    width, depth = scan.space.shape
    assert width > 90 and depth < 24
    image = nid.reconstruct(scan, method="tv", effects="none").x
    assert relative(scan.operator(image).data, lines) < 0.05


def test_stated_poses_keep_the_hand_of_a_screw(tmp_path):
    turns = np.deg2rad(np.arange(0, 360, 10))[:, None]
    across = np.cos(turns) * [1, 0, 0] + np.sin(turns) * [0, 1, 0]
    down = np.tile([0, 0, -1.0], (len(turns), 1))
    vectors = np.c_[np.cross(across, down), 0 * across, across, down]
    heights = np.linspace(-6, 6, 4)
    beads = np.c_[7 * np.cos(heights / 3), 7 * np.sin(heights / 3), heights]  # Right-handed.
    v, u = np.mgrid[:24, :28] - np.array([11.5, 13.5])[:, None, None]
    views = sum(
        np.exp(-((u - (across @ e)[:, None, None]) ** 2 + (v + e[2]) ** 2) / 3) for e in beads
    )
    scan = nid.load_scan(views, vectors=vectors, beam="parallel", values="attenuation")
    nid.reconstruct_volume(scan, tmp_path / "a.nii", method="fbp", effects="none")
    values = (image := nibabel.load(tmp_path / "a.nii")).get_fdata()
    labels, count = ndimage.label(values > values.max() / 2)
    found = np.array(ndimage.center_of_mass(values, labels, range(1, count + 1)))
    found = found @ image.affine[:3, :3].T
    assert np.linalg.det(np.diff(found[np.argsort(found[:, 2])], axis=0)) > 0
