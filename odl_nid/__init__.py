"""Nonlinear isotropic diffusion regularisers for inverse problems, on ODL.

Names load on first use, so that importing the package loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from odl_nid import metrics as metrics, phantoms as phantoms, plots as plots
    from odl_nid._base.orientation import to_image as to_image
    from odl_nid._base.threads import (
        get_num_threads as get_num_threads,
        set_num_threads as set_num_threads,
    )
    from odl_nid.checks import (
        check_adjoint as check_adjoint,
        check_gradient as check_gradient,
        check_penalty as check_penalty,
    )
    from odl_nid.functionals.adaptive import AdaptiveNID as AdaptiveNID
    from odl_nid.functionals.guided import GuidedTV as GuidedTV
    from odl_nid.functionals.levels import MaterialLevels as MaterialLevels
    from odl_nid.functionals.nid import NID as NID, TotalVariation as TotalVariation
    from odl_nid.functionals.scheduled import ScheduledFunctional as ScheduledFunctional
    from odl_nid.functionals.schedules import (
        Constant as Constant,
        Geometric as Geometric,
        Sigmoid as Sigmoid,
    )
    from odl_nid.operators.blur import Blur as Blur
    from odl_nid.operators.fbp import fbp as fbp
    from odl_nid.operators.gradient import SmoothedGradient as SmoothedGradient
    from odl_nid.operators.ray.transform import (
        CpuProjector as CpuProjector,
        ray_transform as ray_transform,
    )
    from odl_nid.penalties.base import Penalty as Penalty
    from odl_nid.penalties.classic import (
        AcarVogel as AcarVogel,
        ExponentialPeronaMalik as ExponentialPeronaMalik,
        GemanMcClure as GemanMcClure,
        Huber as Huber,
        PeronaMalik as PeronaMalik,
        Tukey as Tukey,
    )
    from odl_nid.penalties.designed import DesignedFlux as DesignedFlux
    from odl_nid.penalties.shifted import ShiftedPeronaMalik as ShiftedPeronaMalik
    from odl_nid.recipes.hardening import BeamHardening as BeamHardening
    from odl_nid.recipes.noise import estimate_noise as estimate_noise
    from odl_nid.recipes.outcome import Reconstruction as Reconstruction
    from odl_nid.recipes.reconstruct import reconstruct as reconstruct
    from odl_nid.recipes.selection import choose_weight as choose_weight
    from odl_nid.scans.load import load_scan as load_scan
    from odl_nid.scans.scan import Scan as Scan
    from odl_nid.solvers.result import Result as Result, Status as Status, Step as Step
    from odl_nid.solvers.solvers import (
        ArmijoSolver as ArmijoSolver,
        BBWolfeSolver as BBWolfeSolver,
        LBFGSSolver as LBFGSSolver,
    )
    from odl_nid.volumes.run import reconstruct_volume as reconstruct_volume

__version__ = "0.1.0"

_HOMES = {
    "_base.orientation": ["to_image"],
    "_base.threads": ["get_num_threads", "set_num_threads"],
    "penalties.base": ["Penalty"],
    "penalties.classic": [
        "AcarVogel",
        "ExponentialPeronaMalik",
        "GemanMcClure",
        "Huber",
        "PeronaMalik",
        "Tukey",
    ],
    "penalties.shifted": ["ShiftedPeronaMalik"],
    "penalties.designed": ["DesignedFlux"],
    "operators.blur": ["Blur"],
    "operators.fbp": ["fbp"],
    "operators.gradient": ["SmoothedGradient"],
    "operators.ray.transform": ["CpuProjector", "ray_transform"],
    "functionals.nid": ["NID", "TotalVariation"],
    "functionals.guided": ["GuidedTV"],
    "functionals.levels": ["MaterialLevels"],
    "functionals.schedules": ["Constant", "Geometric", "Sigmoid"],
    "functionals.scheduled": ["ScheduledFunctional"],
    "functionals.adaptive": ["AdaptiveNID"],
    "solvers.solvers": ["ArmijoSolver", "BBWolfeSolver", "LBFGSSolver"],
    "solvers.result": ["Result", "Status", "Step"],
    "recipes.reconstruct": ["reconstruct"],
    "recipes.outcome": ["Reconstruction"],
    "recipes.noise": ["estimate_noise"],
    "recipes.selection": ["choose_weight"],
    "recipes.hardening": ["BeamHardening"],
    "scans.load": ["load_scan"],
    "scans.scan": ["Scan"],
    "volumes.run": ["reconstruct_volume"],
    "checks": ["check_adjoint", "check_gradient", "check_penalty"],
}
_MODULES = ["metrics", "phantoms", "plots"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
