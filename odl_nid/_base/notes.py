"""What was found out along the way, in words that suit Python and the command line alike."""

import warnings
from typing import Any

_FLAGS = {"repair": "--no-repair"}


class Note(str):
    """One line about a finding. As a string, it names its options as Python's keywords.

    ``level`` is "info" or "warning". ``options`` are the keywords that bear on the finding.
    """

    topic: str
    text: str
    options: tuple[str, ...]
    level: str

    def __new__(cls, topic: str, text: str, *options: str, level: str = "info") -> "Note":
        lead = "warning" if level == "warning" else topic
        note = super().__new__(cls, f"{lead}: {_spelt(text, [f'{name}=' for name in options])}")
        note.topic, note.text, note.options, note.level = topic, text, options, level
        return note

    def __getnewargs_ex__(self) -> tuple[tuple[str, ...], dict[str, Any]]:
        return (self.topic, self.text, *self.options), {"level": self.level}

    @property
    def message(self) -> str:
        """The finding without its topic."""
        return _spelt(self.text, [f"{name}=" for name in self.options])

    def with_flags(self) -> str:
        """Return the line as the command line prints it. A warning comes without a topic."""
        flags = [_FLAGS.get(name, "--" + name.replace("_", "-")) for name in self.options]
        text = _spelt(self.text, flags)
        return text if self.level == "warning" else f"{self.topic}: {text}"


def _spelt(text: str, options: list[str]) -> str:
    return f"{text} ({', '.join(options)})" if options else text


class NoteWarning(UserWarning):
    """A warning that keeps its note, for the command line to spell."""

    def __init__(self, note: Note) -> None:
        super().__init__(note)
        self.note = note

    def __str__(self) -> str:
        return self.note.message


def warned(topic: str, text: str, *options: str) -> Note:
    """Issue a warning, and return it as a note."""
    note = Note(topic, text, *options, level="warning")
    warnings.warn(NoteWarning(note), stacklevel=3)
    return note


def as_runs(numbers: Any, most: int = 4) -> str:
    """Return rising whole numbers in short, as in "3, 40 to 45"."""
    runs: list[list[int]] = []
    for number in map(int, numbers):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    words = [str(first) if first == last else f"{first} to {last}" for first, last in runs]
    return ", ".join(words[:most]) + (" and others" if len(words) > most else "")
