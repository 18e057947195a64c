"""Build with: sphinx-build -W docs docs/_build"""

import re
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.append(str(EXAMPLES))
_OTHERS = [path.name for path in EXAMPLES.glob("*.py") if "_common import" not in path.read_text()]
_SCRATCH = tempfile.TemporaryDirectory()


def _arguments(_, script):
    source = Path(script["src_file"])
    is_slow = re.search(r"nid\.(tune|learn)\(", source.read_text()) or source.stem == "volume"
    size = "32" if is_slow else "64"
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
    "filename_pattern": "." if find_spec("torch") else r"(?<!network_layer)\.py$",
    "ignore_pattern": "|".join(rf"\b{name}$" for name in _OTHERS),
    "reset_argv": _arguments,
    "download_all_examples": False,
    "write_computation_times": False,
}
