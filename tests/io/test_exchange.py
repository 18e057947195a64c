"""Files that other programs write and read, each through its usual library."""

import os
import subprocess
import sys

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from helpers import projections, relative, write_exchange
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

import odl_nid as nid
from odl_nid.io import writers
from odl_nid.io.output import ending_of, write_stack
from odl_nid.io.writers import Stack

ELL = np.full((19, 7, 12), -0.25, np.float32)
ELL[3:, 1:6, 2], ELL[3:, 5, 2:9] = 1, 2
VALUES, DEGREES = projections(24, rows=5, columns=24)
NAMES = ["v.mrc", "v.nii", "v.nii.gz", "v.ome.zarr", "v/"]


def stack_of(values):
    return Stack(lambda: iter(values), values.shape, values.dtype, (0.002, 0.005), "mm")


def read_back(path, name):
    """Return (slices, rows, columns), and the sides along them in millimetres."""
    if name.endswith(".mrc"):
        assert mrcfile.validate(path, print_file=sys.stderr)
        with mrcfile.open(path) as file:
            return file.data.copy(), np.array(file.voxel_size.item()[::-1]) * 1e-7
    if ".nii" in name:
        image = nibabel.load(path)
        assert nibabel.aff2axcodes(image.affine) == ("R", "P", "I")
        return image.dataobj.get_unscaled().T, image.header.get_zooms()[::-1]
    if name.endswith(".zarr"):
        group = zarr.open_group(path, mode="r")
        first = group.attrs["multiscales"][0]["datasets"][0]
        return group["0"][:], np.array(first["coordinateTransformations"][0]["scale"]) / 1000
    with tifffile.TiffFile(min(path.iterdir())) as file:
        sides = file.imagej_metadata["spacing"], *(1 / np.array(file.pages[0].resolution))
    return tifffile.imread(sorted(path.iterdir())), sides


@pytest.mark.parametrize("as_integers", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_an_l_comes_back_upright_with_its_voxels(name, as_integers, tmp_path):
    stack = stack_of(ELL).as_uint16() if as_integers else stack_of(ELL)
    write_stack(tmp_path / name, stack, ending_of(name))
    values, sides = read_back(tmp_path / name, name)
    scale, offset = stack.scaling or (1, 0)
    assert values.dtype == stack.dtype and values * scale + offset == pytest.approx(ELL, abs=1e-4)
    assert list(sides) == pytest.approx([0.005, 0.002, 0.002], rel=1e-5)


def test_a_pyramid_holds_means(tmp_path):
    write_stack(tmp_path / "v.ome.zarr", stack_of(ELL))
    level = zarr.open_group(tmp_path / "v.ome.zarr", mode="r")["1"][:]
    assert level.shape == (10, 4, 6)
    assert level[:9, :3] == pytest.approx(ELL[:18, :6].reshape(9, 2, 3, 2, 6, 2).mean((1, 3, 5)))


@given(arrays(np.float32, (2, 3, 3), elements=st.floats(-1e6, 1e6, width=32)))
def test_integers_lose_at_most_half_a_step(values):
    scale, offset = (stack := stack_of(values).as_uint16()).scaling
    assert np.abs(np.array(list(stack.slices())) * scale + offset - values).max() <= 0.501 * scale


def test_a_huge_tiff_lists_every_slice(tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "_MOST_PLAIN_TIFF", 100)
    write_stack(tmp_path / "v.tif", stack_of(ELL))
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        assert file.is_bigtiff and len(file.pages) == 19
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]) == pytest.approx((2, 5))


@pytest.mark.parametrize("name", NAMES)
def test_a_run_that_is_killed_while_writing_leaves_nothing_and_resumes(name, tmp_path, run):
    scan = write_exchange(tmp_path / "s.h5", VALUES, DEGREES)
    words = ["reconstruct", str(scan), "-o", f"{tmp_path}/{name}", "--method=fbp", "--effects=none"]
    code = f"""if True:
        import os
        from odl_nid.cli.main import main
        from odl_nid.volumes.job import Job
        def dying():
            yield next(stack.slices())
            os._exit(9)
        def stack_of(job, *what, whole=Job.stack):
            global stack
            return (stack := whole(job, *what))._replace(slices=dying)
        Job.stack = stack_of
        main({words})"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 9
    assert not (tmp_path / name).exists()
    assert "resuming" in run(*words)
    assert read_back(tmp_path / name, name)[0].shape == (5, 24, 24)
    assert not list(tmp_path.glob(".*.part"))


def test_a_folder_is_replaced_only_if_it_holds_nothing_else(tmp_path, run):
    scan = write_exchange(tmp_path / "s.h5", VALUES, DEGREES)
    words = "reconstruct", scan, "--method=fbp", "--effects=none", "-o"
    run(*words, f"{tmp_path}/v/")
    run(*words, f"{tmp_path}/v/", fails="already exists")
    run(*words, f"{tmp_path}/v/", "--overwrite", "--rows=0:2")
    assert len(os.listdir(tmp_path / "v")) == 2
    (tmp_path / "v/notes.txt").touch()
    run(*words, f"{tmp_path}/v/", "--overwrite", fails="notes.txt")
    run(*words, f"{tmp_path}/", "--overwrite", fails="holds an input")


def write_tilt_series(folder):
    mrcfile.write(folder / "s.mrc", VALUES)
    np.savetxt(folder / "s.rawtlt", DEGREES)
    return folder / "s.mrc"


def test_a_tilt_series_comes_with_its_angles(tmp_path):
    scan = nid.load_scan(write_tilt_series(tmp_path), repair=False)
    assert np.rad2deg(scan.angles) == pytest.approx(DEGREES)
    assert relative(scan.sinogram, VALUES) < 0.02


def write_fits(folder):
    for k, view in enumerate(VALUES):
        fits.writeto(folder / f"p_{k:03}.fits", view)
    return folder / "p_003.fits"


def test_a_gap_in_numbered_files_keeps_the_angles_and_is_named(tmp_path):
    write_fits(tmp_path).unlink()
    scan = nid.load_scan(tmp_path, angles="0:180", repair=False)
    assert any("missing" in note and "3" in note for note in scan.notes), scan.notes
    assert np.rad2deg(scan.angles) == pytest.approx(np.delete(DEGREES, 3))
    assert relative(scan.sinogram, np.delete(VALUES, 3, 0)) < 0.02


@pytest.mark.parametrize("write", [write_tilt_series, write_fits])
def test_truncated_files_are_refused(write, tmp_path):
    os.truncate(path := write(tmp_path), 3000)
    with pytest.raises(nid.ScanError, match=path.name):
        print(nid.load_scan(path if path.suffix == ".mrc" else tmp_path, angles=DEGREES).sinogram)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("mark, point", [(",", "."), (";", ","), ("\t", ".")])
def test_a_sinogram_as_csv_however_it_was_saved(encoding, mark, point, tmp_path):
    lines = [mark.join(f"{v:.6f}".replace(".", point) for v in view) for view in VALUES[:, 2]]
    (tmp_path / "s.csv").write_bytes("\r\n".join([*lines, ""]).encode(encoding))
    options = {"angles": DEGREES, "repair": False, "center": 11.5, "axes": "views,columns"}
    assert relative(nid.load_scan(tmp_path / "s.csv", **options).sinogram, VALUES[:, 2]) < 0.02


def test_columns_are_cropped_and_one_row_makes_a_fan():
    options = {"angles": DEGREES, "repair": False, "rows": slice(2, 3)}
    cropped = nid.load_scan(VALUES, columns=slice(1, 22), **options)
    assert relative(cropped.sinogram, VALUES[:, 2, 1:22]) < 0.02
    distances = {"source_distance": 900, "detector_distance": 0, "pixel_size": 1}
    options["direction"] = "normal"  # So narrow a fan cannot show it.
    assert nid.load_scan(VALUES, beam="fan", **distances, **options).space.ndim == 2


@pytest.mark.slow
def test_a_legacy_code_page_and_a_closed_pipe_are_no_errors(tmp_path):
    command = [
        sys.executable,
        "-m",
        "odl_nid",
        "info",
        write_exchange(tmp_path / "s.h5", VALUES, DEGREES),
    ]
    said = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b"5x24x24" in said
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert not process.stderr.read() and process.wait() == 0


def test_a_spreadsheets_error_in_the_first_cell_is_no_comment(tmp_path):
    (tmp_path / "s.csv").write_text("#DIV/0!,1.5,2.5,0.5,3.5\n" + "0.5,1.5,2.5,0.5,3.5\n" * 5)
    with pytest.raises(nid.ScanError, match="line 1 .* '#DIV/0!'"):
        nid.load_scan(tmp_path / "s.csv", angles="0:180")
