"""The former names of modules, which stored pickles still ask for."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "odl_nid.functionals.arrangement": "odl_nid.functionals._kernels.arrangement",
    "odl_nid.functionals.corners": "odl_nid.functionals._kernels.guided_gradient",
    "odl_nid.functionals.curve": "odl_nid.functionals._kernels.penalty_sum",
    "odl_nid.functionals.rational": "odl_nid.functionals._kernels.logarithmic_bank",
    "odl_nid.functionals.responses": "odl_nid.functionals._kernels.bank_gradient",
    "odl_nid.functionals.stencil": "odl_nid.functionals._kernels.differences",
    "odl_nid.functionals.structure": "odl_nid.functionals._kernels.edge_metric",
    "odl_nid.functionals.sweep": "odl_nid.functionals._kernels.diffusion_gradient",
    "odl_nid.functionals.table": "odl_nid.functionals._kernels.penalty_table",
    "odl_nid.functionals.taps": "odl_nid.functionals._kernels.correlation",
    "odl_nid.scans.released": "odl_nid._stored.retired",
    "odl_nid._compat": "odl_nid._stored",
    "odl_nid._compat.retired": "odl_nid._stored.retired",
    "odl_nid.recipes": "odl_nid.auto",
    "odl_nid.recipes.outcome": "odl_nid.auto.outcome",
    "odl_nid.recipes.pipeline": "odl_nid.auto.pipeline",
    "odl_nid.recipes.tuning": "odl_nid.tuning",
    "odl_nid.recipes.tuning.tune": "odl_nid.tuning.tune",
    "odl_nid.scans.setup": "odl_nid.scans.geometry.setup",
    "odl_nid.recipes.hardening": "odl_nid.model.effects.hardening",
    "odl_nid.scans.raw": "odl_nid.io.raw",
    "odl_nid.scans.formats": "odl_nid.io",
    "odl_nid.scans.formats.hdf5": "odl_nid.io.hdf5",
    "odl_nid.scans.formats.matlab": "odl_nid.io.matlab",
    "odl_nid.scans.formats.npy": "odl_nid.io.npy",
    "odl_nid.scans.formats.tiff": "odl_nid.io.tiff",
}


class _FormerNames:
    """An import hook, so that a moved module is loaded only when a pickle needs it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


def keep_former_names() -> None:
    sys.meta_path.insert(0, _FormerNames())
