"""Units of length."""

import re

METRES = {
    "m": 1.0,
    "cm": 1e-2,
    "mm": 1e-3,
    "um": 1e-6,
    "nm": 1e-9,
    "a": 1e-10,
    "å": 1e-10,
    "pm": 1e-12,
}
_SPELT = {"milli": "mm", "centi": "cm", "micro": "um", "umet": "um", "nano": "nm", "pico": "pm"}
_SPELT |= {"met": "m", "angs": "a", "ångs": "a"}


def metres_in(unit: str | None) -> float | None:
    """Return the size of a unit, however it is spelled, or None if it is not known."""
    name = re.sub("[µμ]", "u", re.sub(r"[\s_-]", "", unit or "").lower())
    name = next((short for start, short in _SPELT.items() if name.startswith(start)), name)
    return METRES.get(name)


def millimetres(unit: str | None) -> float | None:
    return None if (size := metres_in(unit)) is None else float(f"{1e3 * size:g}")
