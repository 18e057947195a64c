"""Units of length."""

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "a": 1e-10, "å": 1e-10}
_SPELT = {"milli": "mm", "centi": "cm", "micro": "um", "nano": "nm", "met": "m", "angs": "a"}


def metres_in(unit: str | None) -> float | None:
    """Return the size of a unit, or None if it is not known."""
    name = (unit or "").strip().lower().replace("µ", "u").replace("μ", "u")
    name = next((short for start, short in _SPELT.items() if name.startswith(start)), name)
    return METRES.get(name)
