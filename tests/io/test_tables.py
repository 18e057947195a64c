"""Tables by their headers, in the dialects and encodings that people save them in."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, strategies as st

import odl_nid as nid
from odl_nid.io.angles import read_angle_file, to_radians
from odl_nid.io.detect import read_raw
from odl_nid.io.inventory import Hints
from odl_nid.io.vectors import read_vectors

VIEWS = 14
DEGREES = np.round(-30.25 + 12.5 * np.arange(VIEWS), 2)
NUMBERS = np.random.default_rng(0).normal(0, 30, (VIEWS, 12)).round(4)
EXTRAS = {
    "index": np.arange(VIEWS),
    "time (s)": np.round(0.75 * np.arange(VIEWS) + 0.1, 2),
    "file": [f"prøve {k}.tif" for k in range(VIEWS)],
    "date": [f"2024-03-05 10:00:{k:02}" for k in range(VIEWS)],
}


@st.composite
def saved(draw, columns):
    """Return the bytes of a table with these columns and some others, in any order."""
    columns = columns | {name: EXTRAS[name] for name in draw(st.sets(st.sampled_from([*EXTRAS])))}
    names = draw(st.permutations(sorted(columns)))
    delimiter, mark = draw(st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|.", " ."]))
    stream, end = io.StringIO(), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    stream.write(draw(st.sampled_from(["", f"Scan 42, 3 May{end}{end}", f"# exported{end}"])))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(stream, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerow(names)
    for row in zip(*(columns[name] for name in names)):
        writer.writerow([e if isinstance(e, str) else str(e).replace(".", mark) for e in row])
    return stream.getvalue().encode(
        draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "mac_roman"]))
    )


def written(folder, content):
    (path := folder.getbasetemp() / "table.csv").write_bytes(content)
    return path


@given(saved({"Theta (deg)": DEGREES, "proton_charge": NUMBERS[:, 0]}))
def test_angles_come_back(tmp_path_factory, content):
    angles, unit = read_angle_file(written(tmp_path_factory, content))
    assert (angles.tolist(), unit) == (DEGREES.tolist(), "degrees")


@given(saved(dict(zip([v + axis for v in ("src_", "d", "u", "v") for axis in "xyz"], NUMBERS.T))))
def test_vectors_come_back(tmp_path_factory, content):
    assert np.array_equal(read_vectors(written(tmp_path_factory, content)), NUMBERS)


@given(saved({"angle": DEGREES} | {f"pixel {k}": NUMBERS[:, k] for k in range(12)}))
def test_a_sinogram_comes_back(tmp_path_factory, content):
    raw = read_raw(written(tmp_path_factory, content), Hints())
    assert np.array_equal(raw.angles, DEGREES)
    found = raw.frames.read(range(1), float)[:, 0]
    assert np.array_equal(found[:, np.argsort(found[0])], NUMBERS[:, np.argsort(NUMBERS[0])])


@pytest.mark.parametrize(
    "text, degrees",
    [
        ("position,time\n5,0.5\n15,1.7\n25,2.1", [5, 15, 25]),
        ("angle (mrad)\n0\n1570.7963\n3141.5927", [0, 90, 180]),
        ("angle,current\nmdeg,mA\n0,7.5\n45000,7.25\n90000,7", [0, 45, 90]),
        ("T (°C)  tilt (°)\n21.5  -30\n21.75  0\n22.5  30", [-30, 0, 30]),
    ],
)
def test_a_header_gives_the_column_and_its_unit(text, degrees, tmp_path):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    radians = to_radians(*read_angle_file(tmp_path / "a.csv"), [])
    assert np.rad2deg(radians) == pytest.approx(degrees, abs=1e-4)


def test_a_header_that_leaves_it_open_gets_its_columns_listed(tmp_path):
    (tmp_path / "a.csv").write_text("stage,proton_charge\n0.5,0.1\n1.5,0.9\n2.5,1.9")
    with pytest.raises(nid.ScanError, match="'stage', 'proton_charge'"):
        read_angle_file(tmp_path / "a.csv")
    np.savetxt(tmp_path / "v.csv", NUMBERS, delimiter=",", header=",".join("abcdefghijkl"))
    with pytest.raises(nid.ScanError, match="'a', 'b'"):
        read_vectors(tmp_path / "v.csv")


def test_vectors_take_their_units_and_may_lie_in_a_plane(tmp_path):
    header = "ux (um),uy (um),sx (m),sy (m),dx,dy"
    table = np.tile([300, 400, 0.1, 0.2, 7, 8], (3, 1))
    np.savetxt(tmp_path / "v.csv", table, delimiter=",", header=header)
    wanted = [100, 200, 0, 7, 8, 0, 0.3, 0.4, 0, 0, 0, 0.5]
    assert read_vectors(tmp_path / "v.csv") == pytest.approx(np.tile(wanted, (3, 1)))


def test_numbered_columns_are_taken_in_their_order(tmp_path, rng):
    values, order = rng.random((12, 11)).round(4), rng.permutation(11)
    header = ",".join(["angle", *(f"p{k}" for k in order)])
    table = np.c_[15.0 * np.arange(12), values[:, order]]
    np.savetxt(path := tmp_path / "sino.csv", table, "%.4f", ",", header=header, comments="")
    scan = nid.load_scan(path, values="attenuation", center=5, repair=False)
    assert np.ptp(scan.samples[0][:, 0] - values, axis=1) == pytest.approx(0, abs=1e-5)


def test_a_row_of_units_need_not_hold_an_angles(tmp_path):
    (path := tmp_path / "angles.csv").write_text("n,time,theta\n,s,-\n0,0,-60\n1,1.5,-57\n2,4,-50")
    assert read_angle_file(path)[0].tolist() == [-60, -57, -50]
