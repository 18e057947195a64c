"""Output that cannot end a run, whatever its code page, and whether or not anyone reads it."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

_IN_ASCII = str.maketrans({"×": "x", "°": " deg", "µ": "u", "−": "-", "δ": "delta", "β": "beta"})


class _Tolerant:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _unless_closed(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:  # What is still buffered must not fail again when Python exits.
            os.dup2(nowhere := os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
            os.close(nowhere)

    def write(self, text: str) -> int:
        with self._unless_closed():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                self._stream.write(text.translate(_IN_ASCII).encode("ascii", "replace").decode())
        return len(text)

    def flush(self) -> None:
        with self._unless_closed():
            self._stream.flush()


@contextmanager
def tolerant_streams() -> Iterator[None]:
    out: Any = _Tolerant(sys.stdout or io.StringIO())
    errors: Any = _Tolerant(sys.stderr or io.StringIO())
    with redirect_stdout(out), redirect_stderr(errors):
        try:
            yield
        finally:
            out.flush()
