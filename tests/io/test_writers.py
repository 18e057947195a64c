"""Files as their real writers make them."""

import h5py
import hdf5plugin
import numpy as np
import pint
import pytest
import tifffile
from helpers import projections, relative, write_exchange
from hypothesis import HealthCheck, given, settings, strategies as st
from nxtomo import NXtomo
from PIL import Image

import odl_nid as nid
from odl_nid._base import cgroups
from odl_nid.io.detect import read_raw
from odl_nid.io.inventory import Hints
from odl_nid.io.pictures import read_picture, write_picture

VALUES, DEGREES = projections(30, rows=5, columns=24)
COUNTS = (2e4 * np.exp(-VALUES)).astype("uint16")
UNITS = pint.get_application_registry()
ANY_FOLDER = settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize("flips", [(), (2,), (1, 2)])
def test_nxtomo(flips, tmp_path):
    entry, frames = NXtomo(), np.concatenate([np.full_like(COUNTS[:2], 2e4), COUNTS, COUNTS[:1]])
    detector = entry.instrument.detector
    detector.data, detector.image_key_control = np.flip(frames, flips), [1, 1, *[0] * 30, -1]
    detector.x_pixel_size = detector.y_pixel_size = 6.5 * UNITS.micrometer
    detector.set_transformation_from_lr_flipped(2 in flips)
    detector.set_transformation_from_ud_flipped(1 in flips)
    entry.sample.rotation_angle = np.r_[0, 0, DEGREES, 0] * UNITS.degree
    entry.sample.x_pixel_size = entry.sample.y_pixel_size = 650 * UNITS.nanometer
    for name in ("entry0000", "entry0001"):
        entry.save(str(tmp_path / "scan.nx"), name)
    scan = nid.load_scan(tmp_path / "scan.nx", dataset="entry0001", rows=slice(1, 3))
    assert relative(scan.sinogram, VALUES[:, 1:3]) < 0.01
    assert (scan._sizes.pixel[0], scan._sizes.unit) == (pytest.approx(6.5e-4), "mm")


def test_data_exchange_as_aps_writes_it_while_it_is_open(tmp_path):
    with h5py.File(write_exchange(tmp_path / "scan.h5", VALUES, DEGREES), "r+") as file:
        data = file.pop("exchange/data")[()]
        file.create_dataset("exchange/data", data=data, **hdf5plugin.Bitshuffle())
        del file["exchange/theta"]
        file["exchange/data_dark"][...] = 0
        for name, value in {
            "rotation/rotation_start": 10,
            "rotation/rotation_step": 6,
            "dark_fields/dark_field_value": 100,
        }.items():
            file[f"process/acquisition/{name}"] = [value]
        file.flush()
        scan = nid.load_scan(tmp_path / "scan.h5")
        assert relative(scan.sinogram, VALUES) < 1e-3
    assert np.rad2deg(scan.angles) == pytest.approx(DEGREES + 10)


@pytest.mark.parametrize(
    "stored, cause",
    [
        (None, "the file raw.h5"),
        (("other", 30), "data in the file"),
        (("data", 20), "beyond the end"),
    ],
)
def test_virtual_datasets_are_checked_through_every_level(stored, cause, tmp_path):
    for name, source in (("scan.h5", "middle.h5"), ("middle.h5", "raw.h5")):
        layout = h5py.VirtualLayout(COUNTS.shape, "uint16")
        layout[:] = h5py.VirtualSource(source, "data", COUNTS.shape)[:30]
        with h5py.File(tmp_path / name, "w") as file:
            file.create_virtual_dataset("data", layout)
    if stored:
        with h5py.File(tmp_path / "raw.h5", "w") as file:
            file[stored[0]] = COUNTS[: stored[1]]
    with pytest.raises(nid.ScanError, match=cause):
        nid.load_scan(tmp_path / "scan.h5", angles=DEGREES)


def test_suggested_patterns_pick_one_series_and_references_beside_are_found(tmp_path):
    for folder in ("tomo", "flat"):
        (tmp_path / folder).mkdir()
    tifffile.imwrite(
        tmp_path / "flat/a.tif",
        np.full((3, 5, 24), 2e4, "uint16"),
        photometric="rgb",
        planarconfig="separate",
    )
    for name in ("b_1_", "b_2_", "b_1_low_"):
        for k, view in enumerate(COUNTS):
            tifffile.imwrite(tmp_path / f"tomo/{name}{k}.tif", view)
    with pytest.raises(nid.ScanError, match="several series") as caught:
        nid.load_scan(tmp_path / "tomo", angles=DEGREES)
    assert len(patterns := str(caught.value).split("'")[1::2]) == 3
    for pattern in patterns:
        scan = nid.load_scan(tmp_path / "tomo", angles=DEGREES, dataset=pattern)
        assert relative(scan.sinogram, VALUES) < 1e-3 and "3 flats" in scan.notes[1]


@ANY_FOLDER
@given(
    st.sampled_from(["u1", "<u2", ">u2", "<i2", "<f4", ">f8"]),
    st.tuples(st.integers(5, 7), st.integers(5, 9), st.integers(5, 9)),
    st.sampled_from(
        ["npy", "fortran", "npz", "h5", "tiff", "zlib", "truncate", "thumbnail", "png", "bmp"]
    ),
    st.permutations(range(3)),
)
def test_scans_in_any_container_are_read_whole(tmp_path_factory, dtype, shape, kind, order):
    values = (
        np.random.default_rng(0)
        .integers(0, 250, shape)
        .astype("u1" if kind in ("png", "bmp") else dtype)
    )
    stored, folder = values.transpose(order), tmp_path_factory.mktemp("scan")
    path = folder / "scan"
    if kind in ("png", "bmp"):
        for k, view in enumerate(stored):
            Image.fromarray(view).convert("RGB" if k % 2 else "L").save(folder / f"p{k}.{kind}")
        path = folder
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("a/b", data=stored, compression="gzip")
    elif kind in ("npy", "fortran", "npz"):
        with open(path, "wb") as stream:
            (np.savez if kind == "npz" else np.save)(
                stream, stored.copy("F" if kind == "fortran" else "C")
            )
    else:
        options = {"zlib": {"compression": "zlib"}, "truncate": {"truncate": True}}.get(kind, {})
        tifffile.imwrite(path, stored, photometric="minisblack", **options)
        if kind == "thumbnail":
            tifffile.imwrite(path, np.zeros((2, 2, 3), "u1"), append=True, subfiletype=1)
    axes = tuple(("views", "rows", "columns")[k] for k in order)
    frames = read_raw(path, Hints(axes=axes, has_angles=True)).frames
    assert np.array_equal(frames.read(range(shape[1])), values)
    assert np.array_equal(frames.held(range(1, 4)).read(range(2, 4)), values[:, 2:4])


@ANY_FOLDER
@given(
    st.sampled_from(["uint8", "uint16", "float32"]),
    st.sampled_from(["YX", "ZYX", "CYX", "ZCYX", "TZCYX", "YXS", "SYX", "ZYXS"]),
    st.sampled_from(["plain", "imagej", "ome"]),
    st.integers(2, 4),
)
def test_pictures_in_any_layout_come_back_whole(tmp_path, dtype, axes, flavour, channels):
    sizes = {"T": 2, "Z": 5, "C": channels, "Y": 7, "X": 6, "S": 3}
    pixels = np.random.default_rng(0).integers(0, 250, [sizes[axis] for axis in axes]).astype(dtype)
    flavour = (
        "plain"
        if flavour == "imagej" and "S" in axes and (dtype != "uint8" or axes == "SYX")
        else flavour
    )
    metadata = {"axes": axes} | {
        "imagej": {"unit": "um", "spacing": 0.5},
        "ome": {"PhysicalSizeX": 0.2},
        "plain": {},
    }[flavour]
    options = {"photometric": "rgb" if "S" in axes else "minisblack", "resolution": (5, 4)} | {
        flavour: True
    }
    options.pop("plain", None)
    tifffile.imwrite(
        tmp_path / "in.tif",
        pixels,
        metadata=metadata,
        planarconfig="separate" if axes == "SYX" else None,
        **options,
    )
    picture = read_picture(tmp_path / "in.tif")
    assert (
        picture.values.size == pixels.size
        and picture.values.shape[1:] == (5, 7, 6)["Z" not in axes :]
    )
    write_picture(tmp_path / "out.tif", picture.values + 1, picture)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert np.array_equal(file.asarray(), pixels + 1) and file.series[0].axes == axes
        assert file.series[0].dtype == dtype and file.pages[0].resolution == (5, 4)
        assert flavour != "imagej" or file.imagej_metadata["spacing"] == 0.5
        assert flavour != "ome" or 'PhysicalSizeX="0.2"' in file.ome_metadata


def test_a_deep_png_keeps_its_profile_and_resolution(tmp_path, rng):
    Image.fromarray(pixels := rng.integers(0, 60000, (9, 8), "uint16")).save(
        tmp_path / "in.png", icc_profile=b"any", dpi=(254, 127)
    )
    write_picture(
        tmp_path / "out.png", (picture := read_picture(tmp_path / "in.png")).values, picture
    )
    with Image.open(tmp_path / "out.png") as image:
        assert np.array_equal(image, pixels) and image.info["icc_profile"] == b"any"
        assert image.info["dpi"] == pytest.approx((254, 127))


@pytest.mark.parametrize("unit, written", [("μm", "um"), ("Å", "\\u00C5")])
def test_any_unit_reaches_the_tiff(unit, written, tmp_path):
    scan = nid.load_scan(VALUES, angles=DEGREES, pixel_size=2, length_unit=unit)
    nid.reconstruct_volume(scan, tmp_path / "out.tif", method="fbp")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.imagej_metadata["unit"] == written


def test_nested_control_groups_limit_memory_and_threads(tmp_path, monkeypatch):
    (step := tmp_path / "slurm/job/step").mkdir(parents=True)
    (tmp_path / "membership").write_text("0::/slurm/job/step\n")
    for folder, memory, cpu in (
        (step, "max", "max 100000"),
        (step.parent, 2 << 30, "150000 100000"),
    ):
        (folder / "memory.max").write_text(f"{memory}\n")
        (folder / "cpu.max").write_text(cpu)
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    assert cgroups.memory_limits() == [2 << 30] and cgroups.cpu_quotas() == [2]


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    with pytest.warns(UserWarning, match="no locks"):
        nid.reconstruct_volume(
            nid.load_scan(VALUES, angles=DEGREES), tmp_path / "out.npy", method="fbp"
        )
    assert np.load(tmp_path / "out.npy").shape == (5, 24, 24)
