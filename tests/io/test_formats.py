import pickle

import h5py
import numpy as np
import pytest
import tifffile
from helpers import projections, relative, write_exchange
from scipy.io import savemat

import odl_nid as nid

VOLUME, DEGREES = projections(views=12, rows=5, columns=24)
COUNTS = 100 + 20_000 * np.exp(-VOLUME)
FLAT, DARK = np.full((1, 5, 24), 20_100, "float32"), np.full((1, 5, 24), 100, "float32")
RANGE = {"angles": "0:180"}


def exchange(folder):
    return write_exchange(folder / "scan.h5", VOLUME, DEGREES), {}


def exchange_by_sinogram(folder):
    with h5py.File(folder / "scan.h5", "w") as file:
        for name, values in (("data", COUNTS), ("data_white", FLAT), ("data_dark", DARK)):
            file[f"exchange/{name}"] = values.swapaxes(0, 1)
            file[f"exchange/{name}"].attrs["axes"] = "y:theta:x"
    return folder / "scan.h5", {}


def nxtomo(folder):
    with h5py.File(folder / "frames.h5", "w") as file:
        file["frames"] = np.concatenate([DARK, COUNTS[:5], FLAT, 0 * FLAT, COUNTS[5:]])
    with h5py.File(folder / "scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = h5py.ExternalLink("frames.h5", "frames")
        file["entry/instrument/detector/image_key"] = [2] + [0] * 5 + [1, 3] + [0] * 7
        file["entry/data/data"] = h5py.SoftLink("/entry/instrument/detector/data")
        file["entry/sample/rotation_angle"] = np.deg2rad(np.r_[0, DEGREES[:5], 0, 0, DEGREES[5:]])
        file["entry/sample/rotation_angle"].attrs["units"] = "rad"
    return folder / "scan.nxs", {}


def tiff_folder(folder):
    for k, frame in enumerate(COUNTS):
        tifffile.imwrite(
            folder / f"p{k}.tif", frame, compression="lzw" if k % 2 else None, byteorder=">"
        )
    tifffile.imwrite(folder / "flat.tif", FLAT[0])
    tifffile.imwrite(folder / "dark.tif", DARK[0])
    np.savetxt(folder / "angles.txt", np.r_[0, 0, DEGREES, DEGREES[-1]])
    return folder, {}


def tiff_pages(folder):
    tifffile.imwrite(folder / "scan.tif", np.exp(-VOLUME), photometric="minisblack")
    return folder / "scan.tif", RANGE


def imagej_with_one_directory(folder):
    tifffile.imwrite(
        folder / "scan.tif", VOLUME, imagej=True, truncate=True, metadata={"axes": "ZYX"}
    )
    return folder / "scan.tif", RANGE


def fortran_npy(folder):
    np.save(folder / "scan.npy", np.asfortranarray(VOLUME))
    return folder / "scan.npy", RANGE


def npz(folder):
    np.savez_compressed(folder / "scan.npz", a=COUNTS, b=DEGREES, flats=FLAT, darks=DARK[0])
    return folder / "scan.npz", {}


def matlab_v5(folder):
    savemat(
        folder / "scan.mat",
        {"stuff": np.moveaxis(VOLUME, 0, 2), "w": DEGREES, "note": "text", "n": 3},
    )
    return folder / "scan.mat", {}


def matlab_v73(folder):
    with h5py.File(folder / "scan.mat", "w", userblock_size=512) as file:
        file["stuff"], file["w"] = VOLUME.T, DEGREES[:, None]
    with open(folder / "scan.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    return folder / "scan.mat", {}


def shuffled_with_repeats_and_turns(folder):
    order = [7, 3, 3, 11, 0, 1, 2, 10, 9, 8, 4, 5, 6]
    np.savez(
        folder / "scan.npz",
        sinogram=VOLUME[order],
        theta=DEGREES[order] + 360 * np.array(order) - 7200,
    )
    return folder / "scan.npz", {}


WRITERS = [
    exchange,
    exchange_by_sinogram,
    nxtomo,
    tiff_folder,
    tiff_pages,
    imagej_with_one_directory,
    fortran_npy,
    npz,
    matlab_v5,
    matlab_v73,
    shuffled_with_repeats_and_turns,
]


def image_of(scan):
    return scan.image(nid.fbp(scan.operator, scan.data))


@pytest.mark.parametrize("write", WRITERS)
def test_one_scan_in_every_format_gives_one_image(write, tmp_path, tmp_path_factory):
    path, options = write(tmp_path)
    scan = pickle.loads(pickle.dumps(nid.load_scan(path, **options)))
    assert scan.geometry.angles == pytest.approx(np.deg2rad(DEGREES))
    assert relative(scan.data, VOLUME.swapaxes(1, 2)) < 1e-5
    assert (
        relative(
            image_of(scan), image_of(nid.load_scan(exchange(tmp_path_factory.mktemp("plain"))[0]))
        )
        < 1e-4
    )
    part = nid.load_scan(path, rows=slice(1, 4), views=slice(None, None, -2), **options)
    assert np.array_equal(part.sinogram, scan.sinogram[::-2, 1:4])


@pytest.mark.parametrize("views", [40, 30])
@pytest.mark.parametrize("turned", [False, True])
def test_a_sinogram_in_either_axis_order(views, turned, tmp_path):
    sinogram = projections(views)[0][:, 0]
    tifffile.imwrite(tmp_path / "s.tif", sinogram.T.copy() if turned else sinogram)
    assert np.array_equal(nid.load_scan(tmp_path / "s.tif", **RANGE).sinogram, sinogram)


def test_several_candidates_are_listed_with_the_option(tmp_path):
    np.savez(tmp_path / "two.npz", first=VOLUME, second=2 * VOLUME, angles=DEGREES)
    with pytest.raises(ValueError, match=r"first .* second .*--dataset"):
        nid.load_scan(tmp_path / "two.npz")
    assert np.array_equal(
        nid.load_scan(tmp_path / "two.npz", dataset="second").sinogram, 2 * VOLUME
    )


@pytest.mark.parametrize(
    "write",
    [exchange, tiff_pages, imagej_with_one_directory, fortran_npy, npz, matlab_v5, matlab_v73],
)
@pytest.mark.parametrize("share, words", [(0, "empty"), (0.6, "truncated")])
def test_cut_files_get_one_message(write, share, words, tmp_path, run):
    path, _ = write(tmp_path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert words in run("info", path, "--angles", "0:180", fails=path.name).replace(str(path), "")


def test_other_bad_files(tmp_path, run):
    run("info", tmp_path / "nothing.h5", fails="does not exist")
    (tmp_path / "page.h5").write_text("<html>not found</html>")
    run("info", tmp_path / "page.h5", fails="is not an HDF5")
    np.save(tmp_path / "object.npy", np.array([{}], dtype=object))
    run("info", tmp_path / "object.npy", fails="pickled")
    path, _ = fortran_npy(tmp_path)
    assert "0:180 found by the fit" in run("info", path)
    run("info", path, "--angles", "0:180:10", fails="12 views but 18 angles")
    path, _ = nxtomo(tmp_path)
    (tmp_path / "frames.h5").unlink()
    run("info", path, fails="frames.h5")


def test_absurd_headers_are_refused_before_allocating(tmp_path, run):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("exchange/data", (10**5,) * 3, "float32", chunks=(1, 1, 64))
    run("info", tmp_path / "huge.h5", fails="beyond the limit")
    with open(tmp_path / "huge.npy", "wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f4", "fortran_order": False, "shape": (10**7, 10**7)}
        )
    run("info", tmp_path / "huge.npy", fails="beyond the limit")
    run(
        "reconstruct",
        exchange(tmp_path)[0],
        "-o",
        tmp_path / "x.npy",
        "--size",
        10**6,
        fails="--size",
    )


@pytest.mark.slow
def test_measured_files_load(measured, run):
    assert nid.load_scan(measured / "tooth.h5").center == pytest.approx(295.5, abs=1)
    folder = nid.load_scan(measured / "projections")
    assert folder.center == pytest.approx(86, abs=1)
    assert np.rad2deg(folder.angles) == pytest.approx(np.linspace(-88.2, 91.8, 91), abs=1e-3)
    assert nid.load_scan(
        measured / "sinogram_360_neutron_image.tif", angles="0..360"
    ).center == pytest.approx(244.8, abs=1)
    assert nid.load_scan(measured / "nexus/k11-18014.nxs").sinogram.shape == (3001, 22, 26)
    arc = nid.load_scan(measured / "htc2022/ta_subsample73.mat")
    assert arc.sinogram.shape == (61, 560) and np.rad2deg(arc.angles[0]) == pytest.approx(299)
    run("info", measured / "nexus/24888.nxs", fails="pco1-24888.hdf")
