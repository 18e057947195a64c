"""Laminography, helices and given poses, against the exact chords of some balls."""

import json

import numpy as np
import pytest
import tifffile
from helpers import relative, write_exchange
from hypothesis import HealthCheck, given, settings, strategies as st
from scipy.spatial.transform import Rotation

import odl_nid as nid
from odl_nid.io.vectors import read_vectors

COLUMNS, SOURCE, DETECTOR, ZOOM = 32, 80.0, 40.0, 1.5
CONE = {"source_distance": SOURCE, "detector_distance": DETECTOR, "pixel_size": ZOOM}


def balls(heights):
    """Return rows of (x, y, z, radius)."""
    turns = 2.4 * np.arange(len(heights))
    reach = 4 + 2 * (np.arange(len(heights)) % 4)
    return np.c_[reach * np.cos(turns), reach * np.sin(turns), heights, 2.2 + np.cos(turns) / 2]


FLAT, ROUND = balls(np.arange(9) % 3 - 1.0), balls(np.linspace(-3, 3, 8))


def vectors_for(degrees, is_cone, lean=0.0, pitch=0.0):
    """ASTRA's circle, whose rays at angle 0 run along y, seen from an object that leans."""
    first, zoom = ((0, -SOURCE, 0), ZOOM) if is_cone else ((0, -1, 0), 1)
    still = np.array([first, (0, DETECTOR * is_cone, 0), (zoom, 0, 0), (0, 0, zoom)])
    poses = [Rotation.from_euler("xz", [lean, each], degrees=True).apply(still) for each in degrees]
    climbs = np.outer(degrees - np.mean(degrees), [0, 0, pitch / 360])
    return (poses + climbs[:, None] * np.array([is_cone, 1, 0, 0])[:, None]).reshape(-1, 12)


def chords(objects, vectors, is_cone, rows):
    """Return attenuation (views, rows, columns), from four rays in each pixel."""
    first, centres, across, along = vectors.reshape(-1, 1, 1, 4, 3).transpose(3, 0, 1, 2, 4)
    u, v = ((np.arange(2 * n) + 0.5 - n) / 2 for n in (COLUMNS, rows))
    points = centres + u[:, None] * across + v[:, None, None] * along
    ways = points - first if is_cone else np.broadcast_to(first, points.shape)
    ways = ways / np.linalg.norm(ways, axis=-1, keepdims=True)
    total = 0
    for *centre, radius in objects:
        apart = np.linalg.norm(np.cross(points - centre, ways), axis=-1)
        total += 0.2 * np.sqrt(np.maximum(radius**2 - apart**2, 0))
    total = total.reshape(-1, rows, 2, COLUMNS, 2).mean(axis=(2, 4))
    return total + 0.003 * np.random.default_rng(0).standard_normal(total.shape)


def truth_for(scan, objects):
    x, y, z = scan.space.meshgrid
    apart = [np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) - r for a, b, c, r in objects]
    return scan.image(sum(0.1 * np.clip(0.5 - each, 0, 1) for each in apart).astype("float32"))


def scanned(folder, objects, degrees, vectors, is_cone, rows):
    return write_exchange(folder / "scan.h5", chords(objects, vectors, is_cone, rows), degrees)


TURN = np.arange(0, 360, 7.5)


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    vectors = vectors_for(TURN, False, -30)
    return scanned(tmp_path_factory.mktemp("board"), FLAT, TURN, vectors, False, 20), vectors


@pytest.fixture(scope="module")
def helix(tmp_path_factory):
    degrees, objects = np.arange(0, 4 * 360, 10.0), balls(np.linspace(-17, 17, 26))
    vectors = vectors_for(degrees, True, pitch=-8)
    path = scanned(tmp_path_factory.mktemp("helix"), objects, degrees, vectors, True, 10)
    return nid.load_scan(path, pitch=8, **CONE), objects, vectors


@pytest.mark.slow
def test_a_lean_is_refined_and_its_record_serves_as_vectors(board, tmp_path, run):
    out, page = tmp_path / "out.npy", tmp_path / "page.html"
    options = "--laminography", 27, "--pixel-size", 1, "--method", "tv"
    said = run("reconstruct", board[0], "-o", out, *options, "--evidence", "--report", page)
    record = json.loads((tmp_path / "out.npy.json").read_text())
    assert said.count("warning") == 1 and "27 does not fit" in said
    assert "worse than width" in page.read_text()
    assert record["settings"]["laminography"] == pytest.approx(-30, abs=0.2)
    assert np.array(record["vectors"]) == pytest.approx(board[1], abs=0.05)
    shares = record["evidence"]["recovered"]
    assert shares["layer"]["1"] < 0.9 * shares["wall"]["1"]
    scan = nid.load_scan(board[0], vectors=np.array(record["vectors"]), beam="parallel")
    assert scan._sizes.slices < 15
    with pytest.warns(UserWarning, match="27 does not fit"):
        stated = nid.load_scan(board[0], laminography=27, pixel_size=1)
    assert relative(np.load(out), truth_for(stated, FLAT)) < 0.2


@pytest.mark.slow
def test_an_edited_lean_is_obeyed(board):
    scan = nid.load_scan(board[0], laminography=30, pixel_size=1)
    first = nid.reconstruct(scan, method="fbp")
    stored = first.pipeline
    assert np.array_equal(nid.reconstruct(scan, pipeline=stored).x.data, first.x.data)
    stored.geometry["laminography"] = -20
    assert relative(nid.reconstruct(scan, pipeline=stored).x, first.x) > 0.1


@pytest.mark.slow
def test_a_pitch_gets_its_sign_and_the_direct_start_is_close(helix):
    scan, objects, _ = helix
    assert scan.settings()["pitch"] == -8
    image = scan.image(nid.reconstruct(scan, method="fbp").x)
    assert relative(image[4:-4], truth_for(scan, objects)[4:-4]) < 0.3


@pytest.mark.slow
def test_a_helix_in_slabs_is_as_good_as_whole(helix, tmp_path):
    scan, objects, _ = helix
    whole = nid.reconstruct(scan, method="tv", effects="none")
    out = tmp_path / "out.npy"
    record = nid.reconstruct_volume(scan, out, pipeline=whole.pipeline, memory="9M")
    truth = truth_for(scan, objects)
    assert record["slabs"] > 1
    assert relative(np.load(out), truth) < 1.1 * relative(scan.image(whole.x), truth) < 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the stated geometry")
def test_poses_that_wobble_and_poses_that_are_wrong(tmp_path, rng):
    vectors = vectors_for(TURN, True).reshape(-1, 4, 3)
    turns = Rotation.from_rotvec(rng.uniform(-0.5, 0.5, (len(TURN), 3)), degrees=True)
    moves = rng.uniform(-2, 2, (len(TURN), 1, 3)) * np.array([1, 1, 0, 0])[:, None]
    vectors = (vectors @ turns.as_matrix() + moves).reshape(-1, 12)
    path = scanned(tmp_path, ROUND, TURN, vectors, True, 18)
    scan = nid.load_scan(path, vectors=vectors, beam="cone")
    result = nid.reconstruct(scan, method="tv")
    assert not result.effects
    circle = chords(ROUND, vectors_for(TURN, True), True, 18)
    steady = nid.load_scan(circle, angles=TURN, values="attenuation", center=15.5, **CONE)
    error = relative(steady.image(nid.reconstruct(steady, method="tv").x), truth_for(steady, ROUND))
    assert relative(scan.image(result.x), truth_for(scan, ROUND)) < 1.2 * error
    with pytest.warns(UserWarning, match="stated geometry leaves"):
        nid.load_scan(path, vectors=vectors[::-1], beam="cone")


@pytest.mark.slow
@pytest.mark.parametrize("is_cone", [False, True])
def test_a_circle_as_vectors_gives_the_same_image(is_cone, tmp_path):
    # This is how ASTRA's manual defines the vectors of its circular geometries.
    sin, cos, none = np.sin(np.deg2rad(TURN)), np.cos(np.deg2rad(TURN)), np.zeros(len(TURN))
    first, far, step = (SOURCE, DETECTOR, ZOOM) if is_cone else (1, 0, 1)
    vectors = np.c_[first * sin, -first * cos, none, -far * sin, far * cos, none]
    vectors = np.c_[vectors, step * cos, step * sin, none, none, none, none + step]
    assert vectors == pytest.approx(vectors_for(TURN, is_cone))
    path = scanned(tmp_path, ROUND, TURN, vectors, is_cone, 14)
    given = nid.load_scan(path, vectors=vectors, beam="cone" if is_cone else "parallel")
    plain = nid.load_scan(path, center=15.5, **(CONE if is_cone else {"pixel_size": 1}))
    record = nid.reconstruct_volume(given, tmp_path / "out.npy", method="fbp")
    image = plain.image(nid.reconstruct(plain, method="fbp").x)
    assert relative(np.load(tmp_path / "out.npy"), image) < 1e-4
    assert np.array(record["vectors"]) == pytest.approx(vectors, abs=1e-4)


@pytest.mark.parametrize(
    "place, value, words",
    [
        (np.s_[7, 4], np.nan, "view 7, counted from 0, hold NaN"),
        (np.s_[11, 9:], 0, "view 11, counted from 0, give a detector of no area"),
        (np.s_[3, :3], 0, "view 3, counted from 0, give no ray"),
        (None, None, "view 47, counted from 0, has no vectors"),
    ],
)
def test_bad_vectors_name_their_view(place, value, words, board):
    vectors = board[1][:-1] if place is None else board[1].copy()
    if place:
        vectors[place] = value
    with pytest.raises(nid.ScanError, match=words):
        nid.load_scan(board[0], vectors=vectors, beam="parallel")


def test_options_that_contradict_or_cannot_fit_are_refused(board, tmp_path, run):
    np.save(path := tmp_path / "vectors.npy", board[1])
    start = "reconstruct", board[0], "-o", tmp_path / "out.npy"
    run(*start, "--vectors", path, fails="needs --beam")
    run(*start, "--vectors", path, "--beam", "cone", fails="--beam parallel")
    run(*start, "--vectors", path, "--beam", "parallel", "--pitch", 3, fails="leave out --pitch")
    run(*start, "--laminography", 89, fails="where 0 is ordinary CT")
    run(*start, "--laminography", 30, "--memory", "3M", fails="--bin")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([(" ", "."), ("\t", ","), (",", "."), (";", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
    st.booleans(),
)
def test_vectors_as_text_however_saved(tmp_path, marks, encoding, end, header, numbered):
    vectors, (separator, point) = vectors_for(TURN, True, 12.5), marks
    rows = [
        [str(k)] * numbered + [f"{each:.9g}".replace(".", point) for each in row]
        for k, row in enumerate(vectors)
    ]
    names = ["view"] * numbered + [a + b for a in "sduv" for b in "xyz"]
    text = end.join(map(separator.join, [names] * header + rows)) + end
    (path := tmp_path / "vectors.txt").write_bytes(text.encode(encoding))
    assert read_vectors(path) == pytest.approx(vectors, abs=1e-6)


NIKON = (
    "[XTekCT]\nName=s\nSrcToObject=80\nSrcToDetector=120\nDetectorPixelsX=32\nDetectorPixelsY=20\n"
    "DetectorPixelSizeX=1.5\nDetectorPixelSizeY=1.5\nWhiteLevel=50000\nProjections=48\n"
    "InitialAngle=0\nAngularStep=7.5\nObjectTilt=30\n"
)


@pytest.mark.slow
def test_a_header_states_the_lean(tmp_path):
    (tmp_path / "s.xtekct").write_text(NIKON)
    for k, view in enumerate(chords(FLAT, vectors_for(TURN, True, -30), True, 20), 1):
        tifffile.imwrite(tmp_path / f"s_{k:04}.tif", (5e4 * np.exp(-view)).astype("uint16"))
    assert nid.load_scan(tmp_path).settings()["laminography"] == -30
