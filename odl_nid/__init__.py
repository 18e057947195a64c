"""Nonlinear isotropic diffusion regularisers for inverse problems, on ODL.

Names load on first use, so that importing the package loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
