"""Files as microscopes and beamlines write them, wrapped integers, and handedness."""

import shlex
import struct

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from hypothesis import given, settings, strategies as st

import odl_nid as nid
from odl_nid.io.detect import array_raw, in_memory, read_raw
from odl_nid.io.integers import with_true_integers
from odl_nid.io.inventory import Hints
from odl_nid.io.output import rehearse
from odl_nid.io.writers import Stack

DEGREES = np.arange(0.0, 180, 7.5)
_PLACES = np.arange(32) - 15.5 - 4 * np.cos(np.deg2rad(DEGREES))[:, None, None]
LINES = np.sqrt(np.maximum(64 - _PLACES**2, 0)) / 8 * np.array([1, 0.9, 0.8])[:, None]
COUNTS = np.random.default_rng(0).poisson(3000 * np.exp(-LINES)).astype("uint16")


def read(path):
    raw = read_raw(path, Hints())
    return raw, raw.frames.read(range(raw.frames.shape[1]))


def write_mrc(path, values, extended=b"", **fields):
    """``fields`` are bytes by their offsets, as in at128=..."""
    mrcfile.write(path, values)
    content = bytearray(path.read_bytes())
    content[92:96] = struct.pack("<i", len(extended))
    for name, value in fields.items():
        content[int(name[2:]) : int(name[2:]) + len(value)] = value
    path.write_bytes(content[:1024] + extended + content[1024:])
    return path


@pytest.mark.parametrize(
    "fields",
    [{"at152": struct.pack("<2i", 1146047817, 0)}, {"at76": struct.pack("<2f", 60, 220)}],
    ids=["stamp", "range"],
)
def test_unsigned_bytes(tmp_path, fields):
    values = (COUNTS // 15).astype("uint8")
    assert np.array_equal(
        read(write_mrc(tmp_path / "a.mrc", values.view("int8"), **fields))[1], values
    )


@pytest.mark.parametrize("kind", ["SerialEM", "old FEI", "FEI1", "mdoc"])
def test_tilts_beside_or_within_a_stack(tmp_path, kind):
    tilts, fields = np.random.default_rng(0).permutation(DEGREES) - 90, {}
    if kind == "SerialEM":
        extended = b"".join(struct.pack("<3h", round(100 * t), 5, 6) for t in tilts)
        fields = {"at128": struct.pack("<2h", 6, 5)}
    elif kind == "old FEI":
        extended = b"".join(struct.pack("<32f", t, *[0] * 31) for t in tilts)
        fields = {"at128": struct.pack("<2h", 0, 32)}
    elif kind == "FEI1":
        records = np.zeros(len(tilts), mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
        records["Metadata size"], records["Alpha tilt"] = records.itemsize, tilts
        extended, fields = records.tobytes(), {"at104": b"FEI1"}
    else:
        sections = (
            f"[ZValue = {k}]\r\nDose = 1\r\nTiltAngle = {t}\r\n" for k, t in enumerate(tilts)
        )
        extended = b""
        (tmp_path / "a.mrc.mdoc").write_text("".join(sections))
    raw, values = read(write_mrc(tmp_path / "a.mrc", COUNTS, extended, **fields))
    assert raw.angles == pytest.approx(tilts) and np.array_equal(values, COUNTS)


def test_an_aligned_stack_with_inverted_rows_and_an_absurd_cell(tmp_path):
    np.savetxt(tmp_path / "TS.rawtlt", DEGREES)
    np.savetxt(tmp_path / "TS.tlt", DEGREES + 0.5)
    fields = {"at68": struct.pack("<i", -2), "at40": struct.pack("<3f", *[1e-35] * 3)}
    raw, values = read(write_mrc(tmp_path / "TS_ali.mrc", COUNTS[:, ::-1], **fields))
    assert raw.angles[0] == 0.5 and np.array_equal(values, COUNTS) and raw.pixel_size is None


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.sampled_from([("int16", 15, 0), ("uint16", 23, 0), ("uint16", -5, 15000), ("int8", 0.06, 0)])
)
def test_integers_that_wrap(case):
    dtype, factor, offset = case
    true = (factor * COUNTS.astype(int) + offset).astype(int)
    raw = with_true_integers(
        array_raw(in_memory(true.astype(dtype), "a"), Hints(axes=("views", "rows", "columns")))
    )
    assert np.array_equal(raw.frames.read(range(3)), true) and raw.notes[-1].topic == "integers"


def test_dead_pixels_are_no_wrapping():
    values = 20 * COUNTS.clip(0, 3270)
    values[..., 3] = 0
    raw = array_raw(in_memory(values, "a"), Hints())
    assert np.array_equal(with_true_integers(raw).frames.read(range(3)), values)


def test_fits_extensions_compression_and_absurd_counts(tmp_path):
    fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, COUNTS)]).writeto(tmp_path / "a.fits")
    assert np.array_equal(read(tmp_path / "a.fits")[1], COUNTS)
    (folder := tmp_path / "scan").mkdir()
    for k, view in enumerate(COUNTS):
        parts = [fits.PrimaryHDU(), fits.CompImageHDU(view), fits.ImageHDU(0 * view, name="MASK")]
        fits.HDUList(parts).writeto(folder / f"p{k}.fits.fz")
    assert np.array_equal(read(folder)[1], COUNTS)
    content = (tmp_path / "a.fits").read_bytes()
    card = b"NAXIS   = " + b"2".rjust(20)
    (tmp_path / "b.fits").write_bytes(content.replace(card, card[:10] + b"999999999".rjust(20)))
    with pytest.raises(nid.ScanError, match="NAXIS is 999999999"):
        read(tmp_path / "b.fits")


def test_zarr_and_a_dataset_for_each_view(tmp_path):
    zarr.save_array(tmp_path / "a.zarr", COUNTS)
    zarr.save_group(tmp_path / "b.zarr", data=COUNTS, theta=DEGREES, zarr_format=2)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["angles"], file["flat_0"], file["flat_1"] = DEGREES, COUNTS[0], COUNTS[1]
        for k, view in enumerate(COUNTS):
            file[f"views/view{k}"] = view
    for name in ("a.zarr", "b.zarr", "c.h5"):
        raw, values = read(tmp_path / name)
        assert np.array_equal(values, COUNTS)
    assert np.array_equal(raw.angles, DEGREES) and raw.flats.shape == (2, 3, 32)


def test_numbers_for_each_frame_and_a_magnified_beam(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], instrument = COUNTS, file.create_group("measurement/instrument")
        instrument["detector/pixel_size"] = [0.00065]
        instrument["monochromator/energy"] = np.full(26, 27000.0)
        instrument["camera_motor_stack/setup/camera_distance"] = np.full(26, 8.0)
    raw = read(tmp_path / "a.h5")[0]
    assert (raw.pixel_size[0], raw.energy, raw.propagation) == pytest.approx((0.00065, 27, 0.008))
    with h5py.File(tmp_path / "b.nx", "w") as file:
        detector, sample = file.create_group("e/instrument/detector"), file.create_group("e/sample")
        detector["data"], detector["image_key"], detector["distance"] = COUNTS, 0 * DEGREES, 0.9
        sample["rotation_angle"], sample["propagation_distance"] = DEGREES, 0.09
        sample["x_pixel_size"] = 1.0
        sample["x_pixel_size"].attrs["units"] = "um"
    assert read(tmp_path / "b.nx")[0].propagation == pytest.approx(0.09)
    beam = {"source_distance": 100, "detector_distance": 900, "direction": "normal"}
    cone = nid.load_scan(tmp_path / "b.nx", center=15.5, **beam)
    assert cone.space.cell_sides[0] == pytest.approx(1e-3)


def test_tables_with_uneven_angles_or_a_data_frames_index(tmp_path):
    table = np.delete(np.c_[DEGREES, LINES[:, 0]], 9, axis=0)
    np.savetxt(tmp_path / "a.csv", table, delimiter=",")
    lines = [",angle," + ",".join(map(str, range(32)))]
    lines += [",".join(map(str, (k, *row))) for k, row in enumerate(table)]
    (tmp_path / "b.csv").write_text("\n".join(lines))
    for name in ("a.csv", "b.csv"):
        raw, values = read(tmp_path / name)
        assert raw.angles == pytest.approx(table[:, 0]) and values.shape == (23, 1, 32)
    with pytest.warns(UserWarning, match="first column"):
        nid.load_scan(tmp_path / "a.csv", angles="0:180", center=15.5)


def test_values_beyond_32_bits_and_sizes_beyond_nifti(tmp_path):
    with pytest.raises(nid.ScanError, match=r"e\+29"):
        nid.load_scan(1e30 * LINES[:, 0], angles="0:180")
    with pytest.raises(ValueError, match="32767"):
        rehearse(tmp_path / "a.nii", Stack(None, (40000, 2, 2), "float32", (1, 1), "mm"), ".nii")


def test_a_screw_keeps_its_hand_in_every_format(tmp_path):
    """The lab has z up. The camera sees what the source does, and has row 0 on top."""
    up = 3.5 - np.arange(8)
    x, y, turn = 7 * np.cos(0.6 * up), 7 * np.sin(0.6 * up), np.deg2rad(DEGREES)[:, None]
    places = (x * np.cos(turn) + y * np.sin(turn))[..., None] - (np.arange(32) - 15.5)
    options = {"angles": DEGREES, "center": 15.5, "tilt": 0, "axes": "views,rows,columns"}
    scan = nid.load_scan(np.exp(-(places**2) / 6), values="attenuation", **options)

    def twist(volume, affine=None):
        """Take a volume (z, y, x), and return the sign of its brightest line's torsion."""
        line = np.array(
            [(*np.unravel_index(e.argmax(), e.shape)[::-1], k) for k, e in enumerate(volume)]
        )
        steps = np.diff((line if affine is None else line @ affine[:3, :3].T)[::2], axis=0)
        return np.sign(np.linalg.det(steps))

    for name in ("a.tif", "a.mrc", "a.nii", "a.ome.zarr"):
        nid.reconstruct_volume(scan, tmp_path / name, method="fbp", effects="none")
    nifti = nibabel.load(tmp_path / "a.nii")
    volumes = (
        tifffile.imread(tmp_path / "a.tif"),
        mrcfile.read(tmp_path / "a.mrc"),
        zarr.open(tmp_path / "a.ome.zarr")["0"][:],
    )
    hand = np.sign(np.linalg.det(np.diff(np.c_[x, y, up][::2], axis=0)))
    assert [*map(twist, volumes), twist(nifti.get_fdata().T, nifti.affine)] == [hand] * 4


def test_the_recorded_command_and_an_output_inside_the_scan(tmp_path, monkeypatch, run):
    (folder := tmp_path / "scan").mkdir()
    for k, view in enumerate(COUNTS):
        tifffile.imwrite(folder / f"p{k}.tif", view)
    monkeypatch.chdir(tmp_path)
    np.savetxt("list.dat", DEGREES)
    scan = nid.load_scan("scan", angles="list.dat", center=15.5)
    record = nid.reconstruct_volume(scan, "scan/out/", method="fbp", effects="none")
    monkeypatch.chdir(folder)
    assert "wrote" in run(*shlex.split(record["command"])[1:], "--overwrite")


def test_a_table_without_one_of_its_angles_is_refused(tmp_path, rng):
    table = np.c_[3.0 * np.arange(20), rng.random((20, 16))]
    table[4, 0] = np.nan
    np.savetxt(tmp_path / "gap.csv", table, delimiter=",")
    with pytest.raises(nid.ScanError, match="none for view 4"):
        nid.load_scan(tmp_path / "gap.csv", values="attenuation")
