import json
import subprocess
import sys

import h5py
import imagecodecs
import imageio.v3 as iio
import numpy as np
import odl
import pytest
import tifffile
from helpers import SHAPES, parallel, projections, square, write_exchange
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from scipy.io import loadmat
from skimage.filters import threshold_otsu

import odl_nid as nid
from odl_nid._base import progress
from odl_nid.metrics import mcc, psnr
from odl_nid.phantoms import Polygon, line_integrals, rasterize

# An L: a bar up the left side, and a foot along the bottom.
LETTER = [
    Polygon(1, (0, 0), [(-0.5, -0.6), (-0.2, -0.6), (-0.2, 0.6), (-0.5, 0.6)]),
    Polygon(1, (0, 0), [(-0.2, -0.6), (0.5, -0.6), (0.5, -0.3), (-0.2, -0.3)]),
]


def assert_reads_as_l(image):
    rows, columns = image.shape
    corners = [
        [image[int(rows * r), int(columns * c)] > image.max() / 2 for c in (0.33, 0.67)]
        for r in (0.28, 0.72)
    ]
    assert corners == [[True, False], [True, True]]


@pytest.fixture
def scan(tmp_path):
    return write_exchange(tmp_path / "scan.h5", *projections(shapes=LETTER))


def test_an_l_stays_upright_in_memory_and_in_plots():
    space, geometry = odl.uniform_discr([-1, -1], [1, 1], [30, 44]), parallel(40, 50)
    x = nid.fbp(nid.ray_transform(space, geometry), line_integrals(LETTER, geometry))
    assert_reads_as_l(nid.to_image(x))
    shown = nid.plots.plot_image(x, Figure().subplots()).images[0]
    assert shown.origin == "upper"
    assert_reads_as_l(shown.get_array())


@pytest.mark.parametrize(
    "ending, read",
    [
        ("npy", np.load),
        ("tif", tifffile.imread),
        ("png", iio.imread),
        ("h5", lambda path: h5py.File(path)["image"][()]),
    ],
)
def test_an_l_stays_upright_in_files(ending, read, scan, run):
    run("reconstruct", scan, "-o", output := scan.with_name(f"out.{ending}"), "--method", "fbp")
    assert_reads_as_l(read(output))


def test_everything_that_a_run_writes(scan, run, tmp_path):
    output = tmp_path / "out.tif"
    run(
        "reconstruct",
        scan,
        "-o",
        output,
        "--pixel-size",
        0.05,
        "--materials",
        2,
        "--method",
        "tv",
        "--segment",
        tmp_path / "labels.npy",
        "--report",
        tmp_path / "report.png",
    )
    assert {path.name for path in tmp_path.iterdir()} == {
        "scan.h5",
        "out.tif",
        "out.tif.json",
        "labels.npy",
        "report.png",
    }
    with tifffile.TiffFile(output) as file:
        assert (file.pages[0].dtype, file.pages[0].resolution, file.imagej_metadata["unit"]) == (
            "float32",
            (20, 20),
            "mm",
        )
    assert_reads_as_l(np.load(tmp_path / "labels.npy"))
    record = json.loads((tmp_path / "out.tif.json").read_text())
    assert (record["version"], record["status"]) == (1, "finished")
    assert record["choices"]["levels"] == pytest.approx([0, 1], abs=0.05)


def test_outputs_are_guarded(scan, run, tmp_path):
    quick = ("reconstruct", scan, "--method", "fbp", "-o")
    (old := tmp_path / "old.npy").write_text("precious")
    run(*quick, old, fails="--overwrite")
    assert old.read_text() == "precious"
    run(*quick, scan, "--overwrite", fails="is an input")
    run(*quick, tmp_path / "nowhere/x.npy", fails="does not exist")
    run(*quick, tmp_path / "x.doc", fails="must end in")
    run(*quick, tmp_path / "x.npy", "--strength", "-1", fails="positive")
    run(*quick, tmp_path / "x.npy", "--views", "90:99", fails="selects none")
    run(*quick, tmp_path / "x.npy", "--segment", tmp_path / "y.npy", fails="--materials")
    run(*quick, old, "--overwrite")
    assert np.load(old).shape == (40, 40)


def test_info_prints_the_inferences(scan, run):
    assert "rotation axis: column 19.5" in run("info", scan, "--angles", "-180:0")


def test_help_and_import_load_nothing_heavy():
    code = "import sys, odl_nid.cli.main as m; m.build_parser().format_help(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"odl", "numpy", "matplotlib", "h5py", "dask"}
    code = "import sys, odl_nid as n; n.NID, n.LBFGSSolver, n.reconstruct; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"matplotlib", "h5py", "tifffile", "dask"}


@pytest.mark.slow
def test_the_demo_beats_the_paper_and_its_own_tv(run, tmp_path):
    rows = [line.split() for line in run("demo", "-o", tmp_path / "demo.png").splitlines()]
    scores = {row[0]: float(row[2]) for row in rows if row[0] in ("FBP", "TV", "A-NID")}
    assert scores["A-NID"] > max(30.21, scores["TV"]) and scores["TV"] > scores["FBP"]
    assert iio.imread(tmp_path / "demo.png").std() > 0


@pytest.mark.slow
def test_twelve_measured_views(measured, run, tmp_path):
    stem = measured / "htc2022/htc2022_tb_full"
    run(
        "reconstruct",
        f"{stem}.mat",
        "--views",
        "0:360:30",
        "--size",
        128,
        "-o",
        tmp_path / "tb.tif",
    )
    image = ndimage.zoom(
        tifffile.imread(tmp_path / "tb.tif"), 4, order=1, grid_mode=True, mode="nearest"
    )
    assert (
        mcc(image > threshold_otsu(image), loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"])
        > 0.95
    )


GREY = 0.2 + 0.6 * rasterize(SHAPES, square(48), 2).data[:, 4:44]
COLOUR = np.stack([GREY, 1 - GREY, GREY / 2], axis=2)


@pytest.mark.parametrize(
    "ending, dtype, white, clean",
    [
        ("png", "uint8", 255, GREY),
        ("png", "uint16", 65535, COLOUR),
        ("tif", "uint16", 4095, GREY),
        ("tif", "float32", 1, COLOUR),
        ("npy", "float64", -3, GREY),
    ],
)
def test_denoising_keeps_size_type_and_scale(ending, dtype, white, clean, run, tmp_path, rng):
    noisy = (white * (clean + 0.03 * rng.standard_normal(clean.shape)).clip(0, 1)).astype(dtype)
    imagecodecs.imwrite(source := tmp_path / f"in.{ending}", noisy)
    run("denoise", source, "-o", output := tmp_path / f"out.{ending}", "--method", "tv")
    restored = imagecodecs.imread(output)
    assert (restored.shape, restored.dtype) == (noisy.shape, noisy.dtype)
    assert psnr(restored / white, clean) > psnr(noisy / white, clean) + 3


def test_alpha_and_exif_rotation(run, tmp_path, rng):
    pixels = np.dstack([255 * COLOUR, rng.integers(0, 256, GREY.shape)]).astype("uint8")
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(pixels).save(tmp_path / "in.png", exif=exif)
    run("denoise", tmp_path / "in.png", "-o", tmp_path / "out.png", "--method", "tv")
    restored, upright = iio.imread(tmp_path / "out.png"), np.rot90(pixels, -1)
    assert np.array_equal(restored[..., 3], upright[..., 3])
    assert psnr(restored, upright, 255) > 35
    run("denoise", tmp_path / "in.png", "-o", tmp_path / "out.jpg", fails="alpha")


def test_deblurring(run, tmp_path, rng):
    blurred = ndimage.gaussian_filter(GREY, 1.5) + 0.003 * rng.standard_normal(GREY.shape)
    np.save(source := tmp_path / "in.npy", blurred)
    run("deblur", source, "--gaussian", 1.5, "-o", tmp_path / "out.npy", "--method", "tv")
    assert psnr(np.load(tmp_path / "out.npy"), GREY) > psnr(blurred, GREY) + 5
    for psf, words in (
        (np.zeros((3, 3)), "empty"),
        (np.ones((99, 3)), "larger"),
        (np.full((3, 3), np.nan), "NaN"),
    ):
        np.save(tmp_path / "psf.npy", psf)
        run(
            "deblur", source, "--psf", tmp_path / "psf.npy", "-o", tmp_path / "bad.npy", fails=words
        )


def test_a_log_gets_few_lines_of_progress(capsys, monkeypatch):
    for pause, count in ((30.0, 1), (1e-9, 4)):
        monkeypatch.setattr(progress, "_BETWEEN_LINES", pause)
        with (shown := progress.Progress(True)).task("solving", 3):
            for _ in range(3):
                shown.advance()
        said = capsys.readouterr().err
        assert said.count("solving") == said.count("\n") == count and "\r" not in said
