import errno
import json
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import h5py
import numpy as np
import odl
import pytest
import tifffile
from helpers import projections, relative, write_exchange
from odl.applications import tomo
from scipy import ndimage

import odl_nid as nid
from odl_nid.phantoms import Ellipse, line_integrals
from odl_nid.volumes import store, tasks
from odl_nid.volumes.slabs import OVERLAP

OPTIONS = {"method": "tv", "memory": "3500K"}
FLAGS = ["--method", "tv", "--memory", "3500K"]


BOTH_BEAMS = pytest.mark.parametrize("path", ["parallel", "cone"], indirect=True)


def write_cone(folder, distance=6):
    """A Nikon folder, whose geometry needs no options."""
    detector = odl.uniform_partition([-0.5, -1.125], [0.5, 1.125], [32, 72])
    angles = odl.nonuniform_partition(np.deg2rad(18.0 * np.arange(20)))
    shapes = [Ellipse(1, (0, 0, 0), (0.4, 0.3, 1)), Ellipse(1, (0.1, 0, 0.3), (0.1, 0.15, 0.4))]
    lines = line_integrals(shapes, tomo.ConeBeamGeometry(angles, detector, distance, 0))
    for k, view in enumerate(np.random.default_rng(0).poisson(2000 * np.exp(-lines))):
        tifffile.imwrite(folder / f"s_{k}.tif", view.T.astype("uint16"))
    (folder / "s.xtekct").write_text(
        f"SrcToObject={distance}\nSrcToDetector={distance}\n"
        "DetectorPixelsX=32\nDetectorPixelsY=72\nProjections=20\n"
        "DetectorPixelSizeX=0.03125\nDetectorPixelSizeY=0.03125\nAngularStep=18\nWhiteLevel=2000"
    )
    return folder / "s.xtekct"


@pytest.fixture
def path(tmp_path, request):
    if getattr(request, "param", None) == "cone":
        return write_cone(tmp_path)
    return write_exchange(
        tmp_path / "scan.h5", *projections(views=20, rows=72, columns=32, noise=0.03)
    )


@pytest.fixture
def unbroken(path):
    record = nid.reconstruct_volume(nid.load_scan(path), path.with_name("unbroken.npy"), **OPTIONS)
    assert record["slabs"] > 4
    return np.load(record["output"])


def break_off(path, output, monkeypatch, error):
    """Run until the third slab is to be stored."""
    save, saved = store.Store.save, []

    def failing(self, slab, solved):
        if len(saved) == 2:
            raise error
        saved.append(save(self, slab, solved))

    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(store.Store, "save", failing)
        nid.reconstruct_volume(nid.load_scan(path), output, **OPTIONS)


def wait_for_a_slab(output, process):
    deadline = time.monotonic() + 120
    while not list(output.parent.glob(f"{output.name}.partial/slab-*.npz")):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["cone"], indirect=True)
@pytest.mark.parametrize("method, tolerance", [("tv", 0.05), ("fbp", 0.01)])
def test_cone_slabs_match_a_whole_solve(path, method, tolerance):
    scan, names = (
        nid.load_scan(path),
        {"1G": "whole.npy", "1500K" if method == "fbp" else "3500K": "cut.npy"},
    )
    whole, cut = (
        nid.reconstruct_volume(scan, path.with_name(name), method=method, memory=memory)
        for memory, name in names.items()
    )
    assert whole["slabs"] == 1 < cut["slabs"]
    # A slab's FDK interpolates between rows at slightly other places, which only the noise shows.
    blur = 1 if method == "fbp" else 0
    images = [ndimage.gaussian_filter(np.load(each["output"]), blur) for each in (cut, whole)]
    assert relative(*images) < tolerance


def test_the_end_slabs_of_a_wide_cone_stay_as_thin_as_the_budget_assumes(tmp_path, monkeypatch):
    pose, surplus = tasks.slab_measurement, []

    def measuring(scan, part, rows, slab, *others):
        posed = pose(scan, part, rows, slab, *others)
        surplus.append(posed[0].given.domain.shape[2] - (slab.last - slab.first))
        return posed

    monkeypatch.setattr(tasks, "slab_measurement", measuring)
    scan = nid.load_scan(write_cone(tmp_path, distance=2), center=15.5, direction="normal")
    assert min(scan._sizes.margins()[2]) > 2 * OVERLAP
    nid.reconstruct_volume(scan, tmp_path / "out.npy", method="tv", memory="5M", effects="none")
    assert len(surplus) > 2 and max(surplus) <= OVERLAP


@pytest.mark.slow
def test_slabs_match_a_whole_solve_in_every_slice(path, unbroken, monkeypatch):
    monkeypatch.setattr("odl_nid.volumes.slabs._THICKEST", 99)
    assert (
        nid.reconstruct_volume(
            nid.load_scan(path), output := path.with_name("whole.npy"), method="tv"
        )["slabs"]
        == 1
    )
    whole = np.load(output)
    assert np.abs(unbroken - whole).mean(axis=(1, 2)).max() < 0.002 * whole.max()


@pytest.mark.parametrize(
    "error, status",
    [(KeyboardInterrupt(), "interrupted"), (OSError(errno.ENOSPC, "full"), "failed")],
)
def test_a_broken_run_carries_on(error, status, path, unbroken, monkeypatch):
    break_off(path, output := path.with_name("out.npy"), monkeypatch, error)
    assert not output.exists()
    assert json.loads(path.with_name("out.npy.json").read_text())["status"] == status
    damaged = sorted(path.parent.glob("out.npy.partial/slab-*"))[0]
    damaged.write_bytes(damaged.read_bytes()[:300])
    monkeypatch.setattr("odl_nid.volumes.job.plan_in", None)
    assert nid.reconstruct_volume(nid.load_scan(path), output, **OPTIONS)["resumed_slabs"] == 1
    assert np.array_equal(np.load(output), unbroken)
    assert not path.with_name("out.npy.partial").exists()


def test_changed_settings_and_input_are_noticed(path, monkeypatch):
    break_off(path, output := path.with_name("out.npy"), monkeypatch, KeyboardInterrupt())
    with pytest.raises(FileExistsError, match="strength changed"):
        nid.reconstruct_volume(nid.load_scan(path), output, strength=2, **OPTIONS)
    with h5py.File(path, "r+") as file:
        file["exchange/data"][3, 1, 16] *= 0.9
    with pytest.raises(FileExistsError, match="data changed"):
        nid.reconstruct_volume(nid.load_scan(path), output, **OPTIONS)
    assert (
        nid.reconstruct_volume(nid.load_scan(path), output, overwrite=True, **OPTIONS)[
            "resumed_slabs"
        ]
        == 0
    )


@pytest.mark.slow
@BOTH_BEAMS
def test_a_killed_run_resumes_to_the_same_volume(path, unbroken, run):
    output = path.with_name("out.npy")
    with subprocess.Popen(
        [sys.executable, "-m", "odl_nid", "reconstruct", path, "-o", output, "-q", *FLAGS]
    ) as process:
        wait_for_a_slab(output, process)
        process.send_signal(signal.SIGSTOP)
        try:
            run("reconstruct", path, "-o", output, *FLAGS, fails="another run")
        finally:
            process.kill()
    assert not output.exists()
    assert "resuming" in run("reconstruct", path, "-o", output, *FLAGS)
    assert np.array_equal(np.load(output), unbroken)


@pytest.mark.slow
@BOTH_BEAMS
def test_a_dask_run_that_loses_a_worker(path, unbroken):
    distributed = pytest.importorskip("distributed")
    output, local = path.with_name("out.npy"), "127.0.0.1"
    with ExitStack() as stack:

        def start(*words):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", *words], cwd=path.parent)
            )
            stack.callback(process.kill)
            return process

        cluster = stack.enter_context(
            distributed.LocalCluster(
                n_workers=0, host=local, processes=True, dashboard_address=f"{local}:0"
            )
        )
        address = cluster.scheduler_address
        workers = [
            start(
                "dask",
                "worker",
                address,
                "--host",
                local,
                "--nthreads",
                "1",
                "--no-nanny",
                "--no-dashboard",
                "--dashboard-address",
                f"{local}:0",
            )
            for _ in range(2)
        ]
        cluster.wait_for_workers(2, timeout=90)
        process = start(
            "odl_nid", "reconstruct", path, "-o", output, "-q", "--scheduler", address, *FLAGS
        )
        wait_for_a_slab(output, process)
        workers[0].kill()
        assert process.wait(180) == 0
    assert np.array_equal(np.load(output), unbroken)


def test_rows_pick_a_part(path, run):
    for name, rows in (("all.npy", ":"), ("part.npy", "20:26")):
        run("reconstruct", path, "-o", path.with_name(name), "--method", "fbp", "--rows", rows)
    assert (
        relative(np.load(path.with_name("part.npy")), np.load(path.with_name("all.npy"))[20:26])
        < 1e-5
    )


def test_a_slab_that_does_not_fit_is_refused_early(path, run):
    run("reconstruct", path, "-o", path.with_name("out.npy"), "--memory", "1M", fails="--bin 2")
    assert [each.name for each in path.parent.iterdir()] == ["scan.h5"]


@BOTH_BEAMS
def test_solving_slabs_side_by_side_changes_nothing(path, monkeypatch):
    volumes = []
    for threads in (1, 2):
        monkeypatch.setattr("odl_nid.volumes.job.at_once", lambda *_, threads=threads: threads)
        output = path.with_name(f"{threads}.npy")
        record = nid.reconstruct_volume(nid.load_scan(path), output, method="fbp", memory="1500K")
        assert record["slabs"] > 1
        volumes.append(np.load(output))
    assert np.array_equal(*volumes)


def test_a_slab_is_kept_when_the_next_cannot_be_read(path, monkeypatch):
    scan, output, read = nid.load_scan(path), path.with_name("out.npy"), nid.Scan._read

    def failing(self, detector, rows):
        if 71 in rows:
            raise OSError("bad sector")
        return read(self, detector, rows)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="bad sector"):
        patch.setattr(nid.Scan, "_read", failing)
        nid.reconstruct_volume(scan, output, method="fbp", effects="none")
    record = nid.reconstruct_volume(scan, output, method="fbp", effects="none")
    assert (record["slabs"], record["resumed_slabs"]) == (2, 1)
