"""The text headers of laboratory scanners, and the projections beside them."""

import configparser
import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path, PureWindowsPath

import numpy as np

from odl_nid._base.files import plain_text
from odl_nid._base.notes import Note
from odl_nid._base.validate import Array
from odl_nid.io.folder import TIFFS, files_in
from odl_nid.io.inventory import Hints
from odl_nid.io.raw import AXES, MOST_PER_AXIS, Frames, HeaderOnly, Raw, ScanError, Stored
from odl_nid.io.series import numbering
from odl_nid.io.shifted import shifted
from odl_nid.io.text import read_columns
from odl_nid.io.tiff import image_stack
from odl_nid.io.zeiss import read_zeiss

_MOST_BYTES = 1 << 22


class Fields:
    """``name=value`` lines. Case and spaces do not matter, and a name's first section counts."""

    def __init__(self, path: Path) -> None:
        self.path, self.values = path, dict[str, str]()
        parser = configparser.RawConfigParser(delimiters="=", strict=False, allow_no_value=True)
        lines = [] if path.stat().st_size > _MOST_BYTES else plain_text(path).splitlines()
        with suppress(configparser.ParsingError):  # It is raised once all good lines are read.
            parser.read_file(["[top]", *map(str.strip, lines)])
        for section in parser.sections():
            for name, value in parser.items(section):
                for key in (name, f"[{section}]{name}"):
                    self.values.setdefault(self._key(key), (value or "").strip('"'))

    @staticmethod
    def _key(name: str) -> str:
        return re.sub(r"[\s\ufeff]", "", name).lower().replace("µ", "u").replace("μ", "u")

    def text(self, name: str, default: str = "") -> str:
        return self.values.get(self._key(name), default)

    def number(self, name: str, default: float | None = None) -> float:
        if not (given := self.text(name)):
            if default is None:
                raise ScanError(f"{self.path} lacks {name}")
            return default
        try:
            if math.isfinite(value := float(given.replace(",", "."))):
                return value
        except ValueError:
            pass
        raise ScanError(f"{name} in {self.path} is not a number: {given[:40]!r}")

    def refuse(self, name: str, what: str) -> None:
        """Refuse a header in which a field that changes the geometry is not zero."""
        if self.number(name, 0):
            raise ScanError(
                f"{self.path} has {name}={self.text(name)}: {what}, which only ray_transform can "
                "describe"
            )

    def left_to_the_fit(self, *names: str) -> list[Note]:
        """Name the fields about the axis that are set, whose signs no source settles."""
        stated = [f"{name}={self.text(name)}" for name in names if self.number(name, 0)]
        text = f"the header has {', '.join(stated)}; the fit finds the axis and its tilt instead"
        return [Note("geometry", text, "center", "tilt")] if stated else []

    def positive(self, name: str) -> float:
        if not 1e-12 < (value := self.number(name)) < 1e12:
            raise ScanError(f"{name} in {self.path} must be a positive number, got {value:g}")
        return value

    def count(self, name: str) -> int:
        if not (value := self.positive(name)).is_integer() or value > MOST_PER_AXIS:
            raise ScanError(
                f"{name} in {self.path} must be a count up to {MOST_PER_AXIS}, got {value:g}"
            )
        return int(value)


@dataclass
class Header:
    """Lengths are in mm, and angles in degrees."""

    maker: str
    files: list[Path]
    #: The projections are named this and a number, in ``folder``.
    prefix: str
    folder: Path
    shape: tuple[int, int]
    angles: Array
    #: From the source to the axis, and to the detector.
    distances: tuple[float, float]
    pitch: tuple[float, float]
    white: float
    center_row: float
    center: float | None = None
    remarks: list[Note] = field(default_factory=list)
    #: The angles by the header, where a list gives others.
    other_angles: Array | None = None
    #: Each view's shift along the rows and the columns, up to their signs.
    shifts: Array | None = None
    laminography: float = 0.0

    def notes(self) -> tuple[str, ...]:
        (source, whole), (rows, columns) = self.distances, self.shape
        return (
            f"format: {self.maker} header {self.files[0].name}",
            f"expected: {len(self.angles)} views of {rows} rows and {columns} columns",
            f"angles: {self.angles.min():.6g}° to {self.angles.max():.6g}°",
            f"beam: cone, {source:g} from source to axis and {whole - source:g} on to the detector",
            f"pixel size: {self.pitch[0]:g} mm, and {self.pitch[0] * source / whole:g} mm "
            "at the axis",
            f"central row: {self.center_row:g}",
        )


def _listed_angles(path: Path) -> Array:
    """Read the table of views and their angles that ends a Nikon list."""
    rows = re.findall(
        r"^[ \t]*\d+[ \t]*[:;\t ][ \t]*([-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)",
        re.split(r"(?i).*angle.*", "\n".join(plain_text(path).splitlines()))[-1],
        re.M | re.I,
    )
    if len(rows) < 2:
        raise ScanError(f"{path} lists no angles")
    return np.array([float(each.replace(",", ".")) for each in rows])


def _has_angles_for(path: Path, count: int) -> bool:
    try:
        return len(_listed_angles(path)) in (count, count + 1)
    except ScanError:
        return False


def _nikon(fields: Fields) -> Header:
    if (unit := fields.text("Units", "mm")).lower() != "mm":
        raise ScanError(f"{fields.path} has Units={unit}, but only mm is known")
    path, count = fields.path, fields.count("Projections")
    name = fields.text("Name") or path.stem
    lists = [
        p
        for p in files_in(path.parent, (".ang", ".txt"), 1)
        if p.name.lower().endswith((".ang", "_ctdata.txt"))
    ]
    own = [
        p for p in lists if p.name.lower().startswith((name.lower(), path.stem.lower(), "_ctdata"))
    ]
    if not own:  # Another scan's list may lie in the same folder.
        lists = [p for p in lists if _has_angles_for(p, count)]
    lists = sorted(own or lists, key=lambda each: each.suffix.lower() != ".ang")[:1]
    angles = _listed_angles(lists[0]) if lists else fields.number("AngularStep") * np.arange(count)
    if len(angles) not in (count, count + 1):
        raise ScanError(
            f"{lists[0]} lists {len(angles)} angles, but {path.name} has {count} projections"
        )
    even = fields.number("AngularStep", 0) * np.arange(count)
    differ = even.any() and np.ptp(np.abs(angles[:count] - angles[0]) - np.abs(even)) > 0.01
    rows, columns = fields.count("DetectorPixelsY"), fields.count("DetectorPixelsX")
    pitch = fields.positive("DetectorPixelSizeX"), fields.positive("DetectorPixelSizeY")
    return Header(
        "Nikon",
        [path, *lists],
        name + fields.text("InputSeparator", "_"),
        _below(path.parent, fields.text("InputFolderName")),
        (rows, columns),
        angles[:count] + fields.number("InitialAngle", 0),
        (fields.positive("SrcToObject"), fields.positive("SrcToDetector")),
        pitch,
        fields.number("WhiteLevel", 0),
        (rows - 1) / 2 + fields.number("DetectorOffsetY", 0) / pitch[1],
        remarks=fields.left_to_the_fit(
            "DetectorOffsetX",
            "ObjectOffsetX",
            "ObjectRoll",
            "CentreOfRotationTop",
            "CentreOfRotationBottom",
        ),
        other_angles=even + fields.number("InitialAngle", 0) if differ else None,
        laminography=fields.number("ObjectTilt", 0),
    )


def _below(folder: Path, name: str) -> Path:
    inner = [
        p
        for p in folder.iterdir()
        if p.is_dir() and p.name.lower() == PureWindowsPath(name).name.lower()
    ]
    return inner[0] if inner else folder


def _thermal_shifts(fields: Fields, prefix: str, count: int) -> tuple[list[Path], Array | None]:
    """Return a SkyScan's table of the source's drift, which is still in the projections."""
    names = {f"{each}_ts.csv".lower() for each in (prefix.rstrip("_"), prefix, fields.path.stem)}
    tables = [p for p in files_in(fields.path.parent, (".csv",), 1) if p.name.lower() in names][:1]
    if not tables:
        return [], None
    shifts = read_columns(tables[0], "shifts").values[:, 2:0:-1]
    if shifts.shape[1] < 2 or len(shifts) < count - 1 or not np.abs(shifts).max() < MOST_PER_AXIS:
        raise ScanError(f"{tables[0]} lists shifts for {len(shifts)} of the {count} projections")
    return tables, np.pad(shifts, ((0, 1), (0, 0)), "edge")[:count]


def _bruker(fields: Fields) -> Header:
    path = fields.path
    logs = files_in(path.parent, (".log",), 1)
    if parts := [p.name for p in logs if re.fullmatch(re.escape(path.stem) + r"~\d+", p.stem)]:
        raise ScanError(
            f"{path} describes a scan in connected parts: {', '.join(parts)}; give the path of one"
        )
    ratio = fields.number("CameraXYRatio", fields.number("Camera X/Y Ratio", 1))
    if ratio != 1 and fields.text("Geometrical Correction").upper().startswith("OFF"):
        raise ScanError(f"{path} has a camera ratio of {ratio:g} and no Geometrical Correction")
    prefix, count = fields.text("Filename Prefix") or path.stem, fields.count("Number of Files")
    prefix = _as_on_disk(prefix, path)
    # The 1172 counts its overview of all views among the files.
    has_overview = any(p.stem.lower().endswith("_arc") for p in files_in(path.parent, TIFFS, 1))
    if has_overview and len(_projections(prefix, path.parent)) == count - 1 > 1:
        count -= 1
    tables, shifts = _thermal_shifts(fields, prefix, count)
    rows, columns = fields.count("Number of Rows"), fields.count("Number of Columns")
    source, whole = (
        fields.positive("Object to Source (mm)"),
        fields.positive("Camera to Source (mm)"),
    )
    # The image pixel is the one at the axis, after binning. The reconstruction has it to more
    # digits.
    pixel = fields.positive("Image Pixel Size (um)")
    if abs((exact := fields.number("[Reconstruction]Pixel Size (um)", 0)) - pixel) < 0.005:
        pixel = exact
    return Header(
        "Bruker SkyScan",
        [path, *tables],
        prefix,
        fields.path.parent,
        (rows, columns),
        fields.positive("Rotation Step (deg)") * np.arange(count),
        (source, whole),
        (pixel * 1e-3 * whole / source,) * 2,
        fields.number("Reference Intensity", 0),
        rows - 1 - fields.number("Optical Axis (line)", (rows - 1) / 2),  # Lines count from below.
        remarks=fields.left_to_the_fit("Image Rotation"),
        shifts=shifts,
    )


def _waygate(fields: Fields) -> Header:
    fields.refuse("[Trajectory]Active", "a path that is no circle")
    fields.refuse("[Image]Rotation", "projections that are turned")
    fields.refuse("[CT]NoRotation", "a stage that does not turn")
    side = fields.positive("VoxelSizeX")
    height = fields.positive("VoxelSizeY") if fields.text("VoxelSizeY") else side
    rows, columns, count = (fields.count(n) for n in ("DimY", "DimX", "[CT]NumberImages"))
    source, whole = fields.positive("FOD"), fields.positive("FDD")
    return Header(
        "Waygate Phoenix",
        [fields.path],
        fields.path.stem,
        fields.path.parent,
        (rows, columns),
        fields.number("RotationSector", 360) * np.arange(count) / count,
        (source, whole),
        (side * whole / source, height * whole / source),
        fields.number("FreeRay", 0),
        fields.number("cy", (rows - 1) / 2),
        fields.number("cx", (columns - 1) / 2) + fields.number("[Geometry]CalibValue", 0),
        remarks=fields.left_to_the_fit("DetectorRot"),
        laminography=fields.number("[Geometry]Tilt", 0),
    )


# By ending: the reader, and a field that tells such a header from other files.
_MAKERS: dict[str, tuple[Callable[[Fields], Header], str]] = {
    ".xtekct": (_nikon, "SrcToObject"),
    ".log": (_bruker, "Object to Source (mm)"),
    ".pca": (_waygate, "FOD"),
}


def _as_on_disk(prefix: str, header: Path) -> str:
    """A header is written in its computer's code page, which it does not name."""
    spellings = [prefix]
    for page in ("cp1251", "cp1250", "cp932", "gbk", "cp949", "cp1253"):
        with suppress(UnicodeError):
            spellings.append(prefix.encode("cp1252", "replace").decode(page))
    return next((each for each in spellings if _projections(each, header.parent)), prefix)


def _projections(prefix: str, folder: Path) -> list[Path]:
    """Previews, references and reconstructed slices have more in their names than a number."""
    name = re.compile(re.escape(prefix.rstrip("_")) + r"[_ -]?\d+", re.I)
    for endings in ((".tif", ".tiff"), (".png", ".bmp")):
        if paths := [p for p in files_in(folder, endings, 1) if name.fullmatch(p.stem)]:
            return paths
    return []


def _described(header: Header, stack: Stored, paths: list[Path], places: Array) -> Raw:
    source, whole = header.distances
    origin = f"from {header.files[0].name}, with the central ray in row {header.center_row:g}"
    raw = Raw(
        f"{header.maker} folder",
        Frames(stack, AXES),
        header.files + paths,
        angles=header.angles[: places[-1] + 1],
        angle_unit="degrees",
        values="counts",
        pixel_size=header.pitch,
        length_unit="mm",
        distances=(source, whole - source),
        likely_center=header.center,
        center_row=header.center_row,
        flat_level=header.white if header.white > 0 else None,
        notes=[Note("geometry", origin), *header.remarks],
        numbered=places if places[-1] >= len(places) else None,
        laminography=header.laminography,
    )
    rivals = {}
    if header.other_angles is not None:
        angles = header.other_angles[places]
        rivals["the angles are the header's, not the list's"] = replace(raw, angles=angles)
    if header.shifts is not None and header.shifts.any():
        size = np.abs(header.shifts).max()
        raw.notes.append(Note("shifts", f"up to {size:.3g} pixels in {header.files[-1].name}"))
        for signs in product((1, -1), repeat=2):
            frames = Frames(shifted(stack, header.shifts[places] * signs), AXES)
            meaning = "its shifts are undone with the signs {1:+d} across and {0:+d} along the axis"
            rivals[meaning.format(*signs)] = replace(raw, frames=frames, angles=None)
    return replace(raw, rivals=rivals)


def _raw(header: Header) -> Raw:
    paths, count, (source, whole) = (
        _projections(header.prefix, header.folder),
        len(header.angles),
        header.distances,
    )
    if whole < source:
        raise ScanError(f"{header.files[0]} puts the detector before the axis")
    wanted = (
        f"{header.files[0].name} expects {count} projections of {header.shape[0]}×{header.shape[1]}"
    )
    places = numbering([path.stem for path in paths]) if len(paths) > 1 else None
    if places is None or places[-1] + 1 not in (count, count + 1):
        places = np.arange(len(paths))
    # A last projection that repeats the first is not counted in the header.
    is_whole = len(paths) > 0 and places[-1] + 1 in (count, count + 1)
    paths, places = (
        paths[: np.count_nonzero(places < count)] if is_whole else paths,
        places[places < count],
    )
    if not is_whole:
        error = HeaderOnly(
            f"{wanted}, named like {header.prefix}0001.tif, but {header.folder} has {len(paths)}"
        )
    elif (stack := image_stack(paths, header.folder.name)).shape != (len(paths), *header.shape):
        error = HeaderOnly(f"{wanted}, but they are {stack.shape[1]}×{stack.shape[2]}")
    else:
        return _described(header, stack, paths, places)
    error.notes = header.notes()
    raise error


def _is_header(path: Path) -> bool:
    ending = path.suffix.lower()
    if ending not in _MAKERS or not path.is_file():
        return False
    return ending != ".log" or bool(Fields(path).text(_MAKERS[ending][1]))


def read_scanner(path: Path, hints: Hints) -> Raw | None:
    """Read a header, or a folder that holds one. Return None for anything else."""
    if not path.is_dir():
        return _raw(_MAKERS[path.suffix.lower()][0](Fields(path))) if _is_header(path) else None
    found = [
        p
        for p in files_in(path, (*_MAKERS, ".txrm"), 1)
        if _is_header(p) or p.suffix.lower() == ".txrm"
    ]
    # A reconstruction's log repeats the scan's, and a scan in parts may have a log of the whole.
    stems = [p.stem.lower() for p in found]
    found = [p for p, stem in zip(found, stems) if not any(s.startswith(f"{stem}~") for s in stems)]
    found = [p for p in found if not re.search(r"_rec\w*$|_drift$", p.stem, re.I)] or found
    if hints.dataset:
        wanted = hints.dataset.lower()
        found = [p for p in found if p.name.lower() == wanted or p.stem.lower().endswith(wanted)]
    if len(found) > 1:
        listed = ", ".join(each.name for each in found)
        raise ScanError(
            f"{path} holds several scans or parts: {listed}; pick one with --dataset, or "
            "give its path"
        )
    if found and found[0].suffix.lower() == ".txrm":
        return read_zeiss(found[0])
    return read_scanner(found[0], hints) if found else None
