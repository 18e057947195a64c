"""Build with: sphinx-build -W docs docs/_build"""

import sys
import tempfile
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.append(str(EXAMPLES))
_OTHERS = [path.name for path in EXAMPLES.glob("*.py") if "_common import" not in path.read_text()]
_SCRATCH = tempfile.TemporaryDirectory()


def _arguments(_, script):
    size = "32" if script["src_file"].endswith("volume.py") else "64"
    return ["--size", size, "--out", f"{_SCRATCH.name}/figure.png"]


project = "odl_nid"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
suppress_warnings = ["config.cache"]
sphinx_gallery_conf = {
    "examples_dirs": str(EXAMPLES),
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "ignore_pattern": "|".join(rf"\b{name}$" for name in _OTHERS),
    "reset_argv": _arguments,
    "download_all_examples": False,
    "write_computation_times": False,
}
