"""Real headers, scaled down, beside exact projections of an off-centre object."""

import json
import re
import traceback
from io import BytesIO

import numpy as np
import odl
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings, strategies as st
from odl.applications import tomo

import odl_nid as nid
from odl_nid.auto.request import Request
from odl_nid.io import zeiss
from odl_nid.io.angles import read_angle_file
from odl_nid.phantoms import Ellipse, line_integrals

ROWS, COLUMNS, VIEWS, SOURCE, WHOLE, PITCH, CENTRAL = 24, 32, 60, 40.0, 100.0, 1.0, 13.5
HEADERS = {
    "s.xtekct": f"[XTekCT]\nName=s\nSrcToObject={SOURCE}\nSrcToDetector={WHOLE}\n"
    f"DetectorPixelsX={COLUMNS}\n"
    f"DetectorPixelsY={ROWS}\nDetectorPixelSizeX={PITCH}\nDetectorPixelSizeY={PITCH}\n"
    "DetectorOffsetY=2.0\n"
    f"WhiteLevel=50000.0\nProjections={VIEWS}\nInitialAngle=0.0\nAngularStep=6.0\n",
    "s.log": f"[Acquisition]\nFilename Prefix=s\nNumber of Files={VIEWS}\nNumber of Rows={ROWS}\n"
    f"Number of Columns={COLUMNS}\nImage Pixel Size (um)=400.0\nObject to Source (mm)={SOURCE}\n"
    f"Camera to Source (mm)={WHOLE}\nOptical Axis (line)=9.5\nRotation Step (deg)=6.0\n",
    "s.pca": f"[Geometry]\nFDD={WHOLE}\nFOD={SOURCE}\nVoxelSizeX=0.4\ncx=15.5\ncy={CENTRAL}\n[CT]\n"
    f"NumberImages={VIEWS}\nRotationSector=360.0\n[Image]\nDimX={COLUMNS}\nDimY={ROWS}\n"
    "FreeRay=50000\n",
}
REAL = {
    "s.xtekct": "nikon/settings.xtekct",
    "s.log": "bruker/Control01.log",
    "s.pca": "waygate/UF I 78923.pca",
}
BALL = Ellipse(0.2, (1.5, -1.0, -0.5), (2.5, 2.5, 2.5))


def counts(sign=1):
    angles = odl.nonuniform_partition(np.deg2rad(6.0 * np.arange(VIEWS)))
    detector = odl.uniform_partition([-16.7, -14], [15.3, 10], [COLUMNS, ROWS])
    shapes = [BALL, Ellipse(0.15, (-3, 2.2, 0), (0.8, 0.8, 0.8))]
    lines = line_integrals(shapes, tomo.ConeBeamGeometry(angles, detector, SOURCE, WHOLE - SOURCE))
    return (5e4 * np.exp(-lines.swapaxes(1, 2)[sign * np.arange(VIEWS)])).astype("uint16")


def write_views(folder, sign=1):
    for k, view in enumerate(counts(sign), 1):
        tifffile.imwrite(folder / f"s_{k:04}.tif", view)
    for other in ("s_rec0001.tif", "s_rec0002.tif", "s_arc.tif"):
        tifffile.imwrite(folder / other, np.zeros((5, 6), "uint8"))


def check_ball(volume, side):
    assert np.sum(volume > 0.1) * side**3 == pytest.approx(
        4 / 3 * np.pi * (2.5**3 + 0.8**3), rel=0.06
    )
    assert np.median(volume[volume > 0.1]) == pytest.approx(0.2, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", HEADERS)
def test_a_real_header_gives_the_true_size_and_attenuation(name, sign, measured, tmp_path, run):
    text = (measured / "scanners" / REAL[name]).read_text()
    for key, value in re.findall(r"(.+)=(.*)", HEADERS[name]):
        text = re.sub(rf"(?m)^{re.escape(key)}=.*$", f"{key}={value}", text)
    (tmp_path / name).write_text(text)
    write_views(tmp_path, sign)
    said = run("reconstruct", tmp_path, "-o", tmp_path / "out.npy", "--method", "tv")
    assert "warning" not in said and ("reversed" in said) == (sign < 0)
    check_ball(np.load(tmp_path / "out.npy"), 0.4)


@pytest.mark.parametrize("name", HEADERS)
def test_headers_in_any_spelling_and_without_their_projections(name, tmp_path, run):
    said = set()
    for encoding, text in (
        ("utf-8", HEADERS[name]),
        ("utf-16", HEADERS[name].upper().replace("\n", "\r\n").replace("=S\r", "=s\r")),
        ("utf-8-sig", HEADERS[name].lower().replace("\n", "\r").replace(".", ",")),
    ):
        (tmp_path / name).write_bytes(text.encode(encoding))
        run("info", tmp_path / name, fails="expects 60 projections of 24×32")
        with pytest.raises(nid.ScanError) as caught:
            nid.load_scan(tmp_path)
        said.add(caught.value.notes)
    assert len(said) == 1 and "central row: 13.5" in said.pop()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, head",
    [
        ("s.ang", "Proj\tAngle(deg)\n"),
        ("_ctdata.txt", "Projections\tFrames\n60\t1\nProjection\tAngle(deg)\tTime(s)\n"),
    ],
)
def test_nikons_angle_lists_win(name, head, tmp_path):
    (tmp_path / "s.xtekct").write_text(HEADERS["s.xtekct"].replace("Step=6.0", "Step=1.0"))
    (tmp_path / name).write_text(
        head + "".join(f"{k + 1}{':' * (name == 's.ang')}\t{6.0 * k}\t9.5\n" for k in range(60))
    )
    write_views(tmp_path)
    assert np.rad2deg(nid.load_scan(tmp_path).angles) == pytest.approx(6 * np.arange(60))


def test_brukers_thermal_shifts_are_undone(tmp_path, rng):
    (tmp_path / "s.log").write_text(HEADERS["s.log"])
    shifts, views = rng.integers(-2, 3, (VIEWS, 2)), counts()
    lines = "".join(f"{k},{x:.2f},{y:.2f}\r\n" for k, (y, x) in enumerate(shifts))
    (tmp_path / "s_TS.csv").write_text("Thermal shifts\r\nIndex,X,Y\r\n" + lines)
    for k, view in enumerate(views):
        tifffile.imwrite(tmp_path / f"s{k:08}.tif", np.roll(view, -shifts[k], (0, 1)))
    # The file does not say which way its shifts point, so the fit must find that.
    found = nid.load_scan(tmp_path)._detector.frames.read(range(ROWS))
    assert np.array_equal(found[:, 2:-2, 2:-2], views[:, 2:-2, 2:-2])


def test_connected_parts_are_listed_and_one_is_picked(tmp_path):
    for part in ("s", "s~00", "s~01"):
        (tmp_path / f"{part}.log").write_text(HEADERS["s.log"].replace("=s\n", f"={part}\n"))
    for k, view in enumerate(counts()):
        tifffile.imwrite(tmp_path / f"s~01{k:08}.tif", view)
    with pytest.raises(nid.ScanError, match="s~00.log, s~01.log"):
        nid.load_scan(tmp_path)
    assert len(nid.load_scan(tmp_path, dataset="s~01").angles) == VIEWS


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_zeiss_references_and_shifts_are_applied(sign, tmp_path, monkeypatch, rng):
    """Nothing on PyPI writes such containers, so a dictionary of streams stands in for one."""

    shifts, gain = rng.integers(-1, 2, (VIEWS, 2)), rng.uniform(0.7, 1, (ROWS, COLUMNS))
    numbers = {"NoOfImages": VIEWS, "ImageHeight": ROWS, "ImageWidth": COLUMNS, "DataType": 5}
    reals = {
        "Angles": 6 * np.arange(VIEWS),
        "PixelSize": 400,
        "StoRADistance": -SOURCE,
        "DtoRADistance": 60,
    }
    streams = {f"ImageInfo/{k}": np.uint32(v) for k, v in numbers.items()}
    streams |= {f"ImageInfo/{k}": np.float32(v) for k, v in reals.items()}
    streams |= {f"Alignment/{axis}-Shifts": np.float32(each) for axis, each in zip("YX", shifts.T)}
    # One of the two scans has three references, between which the beam changes its shape.
    gains = [gain] if sign > 0 else [gain, gain[::-1], 0.8 * gain]
    group = "ReferenceData" if sign > 0 else "MultiReferenceData"
    streams[f"{group}/DataType"] = np.uint32(10)
    for k, each in enumerate(gains, 1):
        streams[f"{group}/Image{k if sign < 0 else ''}"] = np.float32(5e4 * each)
    for k, view in enumerate(counts(sign)):
        place = k / (VIEWS - 1) * (len(gains) - 1)
        gain = sum(max(1 - abs(place - n), 0) * each for n, each in enumerate(gains))
        streams[f"ImageData1/Image{k + 1}"] = np.uint16(gain * np.roll(view, -shifts[k], (0, 1)))

    class Container(BytesIO):
        exists = streams.__contains__

        def openstream(self, name):
            return BytesIO(streams[name].tobytes())

    def part(_, name, start, stop):
        return streams[name].tobytes()[start:stop]

    monkeypatch.setattr(zeiss.olefile, "OleFileIO", lambda _: Container())
    monkeypatch.setattr(zeiss, "_part_of_stream", part)
    (tmp_path / "s.txrm").write_bytes(b"\xd0\xcf\x11\xe0")
    nid.reconstruct_volume(
        nid.load_scan(tmp_path, center_row=CENTRAL), tmp_path / "out.npy", method="tv"
    )
    check_ball(np.load(tmp_path / "out.npy"), 0.4)


def test_rows_of_a_real_zeiss_file_match_its_whole_streams(measured):
    with zeiss._open(next((measured / "scanners/zeiss").glob("*.txrm"))) as file:
        whole = file.image("ImageData1/Image3")
        for rows in (np.s_[:1], np.s_[37:101], np.s_[255:], np.s_[5:200:7], np.s_[9:2:-1]):
            assert np.array_equal(file.image("ImageData1/Image3", rows), whole[rows])


@pytest.mark.slow
def test_a_real_zeiss_file_and_a_folder_of_png_files(measured):
    scan = nid.load_scan(measured / "scanners/zeiss")
    assert scan.sinogram.shape == (7, 256, 256) and scan._sizes.cell[0] == pytest.approx(
        1.5579e-4, rel=1e-4
    )
    assert nid.load_scan(measured / "bones", angles="0:240", rows=slice(70, 72)).sinogram.shape == (
        300,
        2,
        150,
    )


JUNK = st.text('0123456789.,-+eE=\n\r\t []{}":;naif#°', max_size=12)
CHOICES = {"method": "tv", "tv_weight": 0.1, "contrast": 1.0, "levels": [0, 1], "fine": False}
RECORD = json.dumps({"status": "finished", "version": 1, "choices": CHOICES})


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([*HEADERS, "angles.csv", "record.json"]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), JUNK), max_size=3),
)
def test_damaged_text_ends_in_a_result_or_a_clear_error(tmp_path, name, edits):
    text = {
        **HEADERS,
        "angles.csv": "view,angle (deg)\n0,0.0\n1,1.5\n2,3.0\n",
        "record.json": RECORD,
    }[name]
    for place, length, junk in edits:
        text = text[: int(place * len(text))] + junk + text[int(place * len(text)) + length :]
    (path := tmp_path / name).write_text(text, encoding="utf-8")
    try:
        if name == "angles.csv":
            assert len(read_angle_file(path)[0])
        elif name == "record.json":
            assert Request(choices=path).earlier_plan.tv_weight >= 0
        else:
            nid.load_scan(path)
    except ValueError as error:
        assert "odl_nid" in traceback.extract_tb(error.__traceback__)[-1].filename
        assert type(error) in (ValueError, nid.ScanError) or hasattr(error, "notes")
