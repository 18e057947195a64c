"""The dimensions of a scanner and of the grid to reconstruct on, as plain numbers."""

import math
from dataclasses import dataclass

# The room on each side for an object wider than the detector, as a share of the image.
MOST_ROOM = 0.3


@dataclass(frozen=True)
class Setup:
    """Columns and rows are counted before binning, and z rises with the row index."""

    columns: int
    all_rows: int
    rows: range
    center: float
    center_row: float
    pixel: tuple[float, float]
    unit: str | None
    #: From the source to the axis and from the axis to the detector; None for a parallel beam.
    distances: tuple[float, float] | None
    bin: int
    row_bin: int
    field_columns: float
    size: int
    #: Whether the object is wider than the field of view.
    cut: bool
    room: float = MOST_ROOM
    #: The degrees by which the axis leans in the detector's plane.
    tilt: float = 0.0
    #: For a flat object: its depth along y, and how far along x the rays reach within it.
    slab: tuple[float, float] | None = None

    @property
    def slices(self) -> int:
        return len(self.rows) // self.row_bin

    @property
    def is_cone(self) -> bool:
        return bool(self.distances) and self.all_rows > 1

    @property
    def is_volume(self) -> bool:
        return self.slices > 1 or self.is_cone

    @property
    def zoom(self) -> float:
        return sum(self.distances) / self.distances[0] if self.distances else 1.0

    @property
    def cell(self) -> tuple[float, float]:
        """A cell's side and a slice's thickness."""
        side = self.field_columns * self.pixel[0] / self.size
        return side / self.zoom, self.row_bin * self.pixel[1] / self.zoom

    @property
    def radius(self) -> float:
        """How far from the axis the outermost ray passes."""
        reach = max(self.center + 0.5, self.columns - 0.5 - self.center) * self.pixel[0]
        return reach / math.hypot(self.zoom, reach / self.distances[0]) if self.distances else reach

    @property
    def spread(self) -> float:
        """The share of its height by which a cone's ray climbs from the axis to the grid's rim."""
        corner = (self.size / 2 + round(self.room * self.size)) * self.cell[0] * 2**0.5
        return (corner if self.cut else self.radius) / self.distances[0] if self.distances else 0.0

    @property
    def image_shape(self) -> tuple[int, ...]:
        return (self.slices, self.depth, self.size)[self.slices == 1 :]

    @property
    def depth(self) -> int:
        """The image's cells along y."""
        return max(math.ceil(self.slab[0] / self.cell[0] - 1e-6), 2) if self.slab else self.size

    def detector(self) -> tuple[list[float], list[float], list[int]]:
        """Return the detector's corners and shape."""
        counts = [self.columns // self.bin, self.slices]
        first = [-0.5 - self.center, self.rows.start - 0.5 - self.center_row]
        low = [start * pitch for start, pitch in zip(first, self.pixel)]
        high = [
            a + n * k * pitch
            for a, n, k, pitch in zip(low, counts, (self.bin, self.row_bin), self.pixel)
        ]
        axes = 1 + self.is_volume
        return low[:axes], high[:axes], counts[:axes]

    def margins(self) -> list[tuple[int, int]]:
        """Return the cells that the grid has beyond the image, before and after each axis."""
        room = round(self.room * self.size) if self.cut else 0
        plane = [(room, room), (room, room)]
        if self.slab:
            room = max(math.ceil(self.slab[1] / self.cell[0] - self.size / 2), 0)
            plane = [(room, room), (0, 0)]
        if not self.is_cone or not self.distances:
            return [*plane, (0, 0)][: 2 + self.is_volume]
        # The rays of a cone spread over more slices than they cross on the axis.
        low, high, _ = self.detector()
        spread = [abs(z[1]) / self.zoom * self.spread / self.cell[1] for z in (low, high)]
        return [*plane, (math.ceil(spread[0]), math.ceil(spread[1]))]

    def grid(self) -> tuple[list[float], list[float], list[int]]:
        """Return the corners and shape of the grid to solve on."""
        side, thickness = self.cell
        starts = -self.size * side / 2, -self.depth * side / 2, self.detector()[0][-1] / self.zoom
        low, high, shape = [], [], []
        for start, count, step, (before, after) in zip(
            starts, (self.size, self.depth, self.slices), (side, side, thickness), self.margins()
        ):
            low.append(start - before * step)
            high.append(start + (count + after) * step)
            shape.append(before + count + after)
        return low, high, shape
