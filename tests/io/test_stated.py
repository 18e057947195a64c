"""What a file states is used, and what is missing from it is not closed up."""

import gzip
import struct

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from scipy import ndimage

import odl_nid as nid
from odl_nid.io.detect import read_raw
from odl_nid.io.inventory import Hints
from odl_nid.io.pictures import read_picture

DEGREES = np.arange(0.0, 180, 7.5)
_PLACES = np.arange(32) - 15.5 - 4 * np.cos(np.deg2rad(DEGREES))[:, None, None]
LINES = np.sqrt(np.maximum(64 - _PLACES**2, 0)) / 8 * np.array([1, 0.9, 0.8])[:, None]
COUNTS = np.random.default_rng(0).poisson(3000 * np.exp(-LINES)).astype("uint16")
KEPT = np.delete(np.arange(24), [5, 6])


def read(path, **hints):
    raw = read_raw(path, Hints(**hints))
    return raw, raw.frames.read(range(raw.frames.shape[1]))


@pytest.mark.parametrize("degrees", [-11.5, 85.3, 180, -95])
def test_the_axis_angle_in_a_label_is_undone_without_a_mirror(tmp_path, degrees):
    upright = ndimage.gaussian_filter(np.random.default_rng(0).random((3, 40, 40)), (0, 2, 2))
    with mrcfile.new(tmp_path / "a.mrc") as file:
        file.set_data(ndimage.rotate(upright, -degrees, (2, 1), False).astype("float32"))
        file.add_label(f"    Tilt axis angle = {degrees}, binning = 1")
    raw, values = read(tmp_path / "a.mrc")
    assert abs(raw.tilt) < 45
    middle = np.s_[:, 12:-12, 12:-12]
    undone = ndimage.rotate(values, -raw.tilt, (2, 1), False)
    assert undone[middle] == pytest.approx(upright[middle], abs=2e-3)


@pytest.mark.parametrize("is_stamped", [False, True])
def test_feis_rows_are_inverted_unless_imod_has_been_there(tmp_path, is_stamped):
    mrcfile.write(path := tmp_path / "a.mrc", COUNTS)
    content = bytearray(path.read_bytes())
    content[104:112] = b"FEI1" + struct.pack("<i", 20140)
    content[152:156] = struct.pack("<i", 1146047817 * is_stamped)
    path.write_bytes(content)
    assert np.array_equal(read(path)[1], COUNTS if is_stamped else COUNTS[:, ::-1])


@pytest.mark.parametrize("group", ["", "0", "A/1/0"])
def test_an_ome_zarr_gives_its_pixel_wherever_its_pyramid_is(tmp_path, group):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w")
    image = root.require_group(group) if group else root
    image["s0"], image["s1"] = COUNTS, COUNTS[:, ::2, ::2]
    levels = [
        {"path": f"s{k}", "coordinateTransformations": [{"type": "scale", "scale": [1, e, e]}]}
        for k, e in enumerate([0.65, 1.3])
    ]
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    image.attrs["multiscales"] = [{"axes": axes, "datasets": levels}]
    raw, values = read(tmp_path / "a.zarr")
    assert np.array_equal(values, COUNTS) and raw.pixel_size == pytest.approx((0.00065, 0.00065))


def test_packed_values_are_unpacked(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["sinogram"] = np.rint((LINES - 0.5) / 1e-4).astype("int16")
        file["sinogram"].attrs.update(scale_factor=1e-4, add_offset=0.5)
    assert read(tmp_path / "a.h5")[1] == pytest.approx(LINES, abs=1e-4)


def test_datasets_for_each_view_behave_as_files(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for k in KEPT:
            file[f"scan1/view_{k}"], file[f"scan2/view_{k}"] = COUNTS[k], COUNTS[k] // 2
    with pytest.raises(nid.ScanError, match="--dataset"):
        read(path)
    scan = nid.load_scan(path, dataset="scan1/view_*", angles="0:180", center=15.5)
    assert np.rad2deg(scan.angles) == pytest.approx(DEGREES[KEPT])


def test_extensions_for_each_view_behave_as_files_also_when_gzipped(tmp_path):
    parts = [fits.ImageHDU(COUNTS[k], name=f"VIEW{k}") for k in KEPT]
    parts += [fits.ImageHDU(np.full_like(COUNTS[0], 3000), name="FLAT")]
    with gzip.open(path := tmp_path / "a.fits.gz", "wb") as stream:
        fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(stream)
    raw, values = read(path)
    assert np.array_equal(values, COUNTS[KEPT]) and np.array_equal(raw.numbered, KEPT)
    assert raw.flats.shape[0] == 1


def test_the_older_files_of_the_advanced_light_source(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("s").attrs.update(arange="172.5", pxsize="0.0013")
        for k, view in enumerate(COUNTS):
            file[f"s/s_0000_{k:04}.tif"] = view[None]
        for k in range(2):
            file[f"s/sbak_{k:04}_0000.tif"] = np.full_like(COUNTS[:1], 3000)
            file[f"s/sdrk_{k:04}_0023.tif"] = np.zeros_like(COUNTS[:1])
    raw, values = read(tmp_path / "a.h5")
    assert np.array_equal(values, COUNTS) and raw.angles == pytest.approx(DEGREES)
    assert (raw.flats.shape[0], raw.darks.shape[0], raw.pixel_size[0]) == (2, 2, 0.0013)


def test_a_rising_sample_is_a_helix(tmp_path):
    with h5py.File(tmp_path / "a.nx", "w") as file:
        detector, sample = file.create_group("e/instrument/detector"), file.create_group("e/sample")
        file["e"].attrs["NeXus_Coordinate_System"] = "McStas"
        detector["data"], detector["image_key"], detector["x_pixel_size"] = COUNTS, 0 * DEGREES, 0.5
        sample["rotation_angle"], sample["y_translation"] = DEGREES, DEGREES / 360 * 0.6
        detector["x_pixel_size"].attrs["units"], sample["y_translation"].attrs["units"] = "mm", "cm"
    assert read(tmp_path / "a.nx")[0].pitch == pytest.approx(6)


def test_a_picture_in_the_folder_above_is_no_flat(tmp_path):
    (folder := tmp_path / "scan").mkdir()
    for k, view in enumerate(COUNTS):
        tifffile.imwrite(folder / f"p{k}.tif", view, photometric="minisblack")
    tifffile.imwrite(tmp_path / "white paper.tif", np.ones((9, 9), "uint16"))
    assert read(folder)[0].flats is None


def test_cielab_is_not_taken_for_rgb(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((9, 9, 3), "uint8"), photometric="cielab")
    with pytest.raises(nid.ScanError, match="CIELAB"):
        read_picture(tmp_path / "a.tif")


def test_overwriting_spares_a_slice_that_no_record_lists(tmp_path):
    scan = nid.load_scan(LINES, angles=DEGREES, center=15.5)
    nid.reconstruct_volume(scan, output := f"{tmp_path}/out/", method="fbp")
    nid.reconstruct_volume(scan, output, method="fbp", overwrite=True)
    (tmp_path / "out" / "slice_00100.tif").write_text("someone else's")
    with pytest.raises(FileExistsError, match="slice_00100"):
        nid.reconstruct_volume(scan, output, method="fbp", overwrite=True)
