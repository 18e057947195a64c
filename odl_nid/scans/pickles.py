"""Pickles of a `Scan` from commit 68ae173."""

import sys
from importlib import import_module


def keep_pickles_loading() -> None:
    """A pickled `Scan` names the modules that its readers lived in."""
    moved = {"raw": "io.raw", "formats": "io"}
    moved |= {f"formats.{name}": f"io.{name}" for name in ("hdf5", "matlab", "npy", "tiff")}
    for old, new in moved.items():
        sys.modules.setdefault(f"odl_nid.scans.{old}", import_module(f"odl_nid.{new}"))
