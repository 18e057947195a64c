"""One progress bar for work whose size is known only roughly."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_LAYOUT = (
    "{desc}: {percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} {unit} [{elapsed}, {remaining} left]"
)
_BETWEEN_LINES = 30.0  # seconds


class _Lines:
    """A log cannot redraw a bar, so each drawing gets a line."""

    def write(self, text: str) -> None:
        if line := text.strip():
            print(line, file=sys.stderr, flush=True)

    def flush(self) -> None:
        """Each line has been flushed."""


class Progress:
    """Counts iterations. A total that proves too small grows, so the bar never runs over."""

    def __init__(self, shown: bool = False) -> None:
        self.shown = shown
        self._bar: tqdm | None = None

    @contextmanager
    def task(
        self, name: str, total: float, unit: str = "iterations", done: int = 0
    ) -> Iterator[None]:
        if not self.shown:
            yield
            return
        options: Any = {
            "bar_format": _LAYOUT,
            "mininterval": 0.5,
            "smoothing": 0.05,
            "leave": False,
        }
        if not (sys.stderr and sys.stderr.isatty()):
            pauses = dict.fromkeys(("mininterval", "maxinterval", "delay"), _BETWEEN_LINES)
            options |= {"file": _Lines(), "miniters": 1, "ascii": True, **pauses}
            self.say(f"{name}...")
        with tqdm(desc=name, total=max(total, 1), initial=done, unit=unit, **options) as self._bar:
            yield
        self._bar = None

    def advance(self, count: int = 1) -> None:
        if (bar := self._bar) is not None:
            if bar.n + count > bar.total:
                bar.total = max(1.2 * bar.total, bar.n + count)
            bar.update(count)

    def say(self, text: str) -> None:
        if self.shown:
            tqdm.write(text, file=sys.stderr)
