import numpy as np
import pytest
from hypothesis import given, strategies as st

from odl_nid.io.angles import expand_range, read_angle_file, to_radians
from odl_nid.scans.geometry.turns import snapped


@given(
    start=st.floats(-400, 400),
    step=st.sampled_from([-1.5, 0.5, 1, 2.25]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Scan 42, 3 May", "# exported", "angle (°)"]),
    row=st.sampled_from(
        ["{angle}", "{index};{angle}", "p{index}.tif\t{angle}", "  {angle} ", '"{angle}"']
    ),
    comma=st.booleans(),
)
def test_an_angle_file_as_people_save_it(
    tmp_path_factory, start, step, encoding, newline, title, row, comma
):
    angles = np.round(start + step * np.arange(12), 3)
    lines = [
        row.format(index=k, angle=f"{a:.3f}".replace(".", "," if comma else "."))
        for k, a in enumerate(angles)
    ]
    path = tmp_path_factory.getbasetemp() / "angles.txt"
    path.write_bytes(newline.join([title, *lines, ""]).encode(encoding))
    assert read_angle_file(path)[0] == pytest.approx(angles)


@pytest.mark.parametrize(
    "text, angles, unit",
    [
        ("index,angle_deg\n0,0\n1,20\n2,40", [0, 20, 40], "degrees"),
        ("time,theta [rad]\n5.5,0.1\n6.7,0.2\n9.1,0.4", [0.1, 0.2, 0.4], "radians"),
        ("0, 10.5, 21", [0, 10.5, 21], None),
        ("0\n0,5\n1\n1,5", [0, 0.5, 1, 1.5], None),
    ],
)
def test_tables(text, angles, unit, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    found, declared = read_angle_file(tmp_path / "a.csv")
    assert (found.tolist(), declared) == (angles, unit)


@pytest.mark.parametrize(
    "text, words",
    [("1\n2\noops\n4", "line 3"), ("1.5 7\n2.5 3\n4 9", "2 columns"), ("none", "no angles")],
)
def test_unclear_files_are_refused(text, words, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_angle_file(tmp_path / "a.txt")


def test_ranges():
    assert (
        expand_range("0:180", 3).tolist()
        == expand_range("0..120", 3).tolist()
        == expand_range("0:180:60", 9).tolist()
        == [0, 60, 120]
    )


def test_only_rounding_is_snapped_away():
    exact = np.arange(181) * np.pi / 181
    assert snapped(exact.astype("float32").astype(float)) == pytest.approx(exact, abs=1e-14)
    assert np.array_equal(snapped(exact + 1e-4), exact + 1e-4)


def test_units():
    degrees = np.arange(180.0)
    assert to_radians(degrees, None, []) == pytest.approx(np.deg2rad(degrees))
    assert to_radians(np.deg2rad(degrees) + 20 * np.pi, None, [])[0] == 20 * np.pi
    with pytest.warns(UserWarning, match="degrees"):
        assert np.array_equal(to_radians(degrees, "radians", []), degrees)
    with pytest.raises(ValueError, match="--angle-unit"):
        to_radians(np.linspace(0, 12, 30), None, [])
