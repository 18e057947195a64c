"""Noise models as the plain values that choices and run records hold."""

from dataclasses import fields
from numbers import Real
from typing import Any

from odl_nid._base.validate import Array, one_of, positive
from odl_nid.model.noise.base import NoiseModel
from odl_nid.model.noise.clipped import Clipped
from odl_nid.model.noise.grain import Grain
from odl_nid.model.noise.identify import limits_of
from odl_nid.model.noise.outliers import HeavyTailed, Impulsive
from odl_nid.model.noise.spread import Gaussian, Multiplicative, Poisson
from odl_nid.model.noise.transmission import Transmission

_BY_NAME: dict[str, Any] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "transmission": Transmission,
    "multiplicative": Multiplicative,
    "heavy-tailed": HeavyTailed,
    "impulsive": Impulsive,
    "clipped": Clipped,
}
#: What ``noise`` takes besides a model.
NAMES = ("auto", "gaussian", "poisson", "multiplicative", "heavy-tailed", "impulsive", "clipped")


def asked_for(wish: NoiseModel | str, data: Array, weights: Array) -> NoiseModel | None:
    """Return the model that the user asked for, or None for the one that the data call for."""
    if isinstance(wish, NoiseModel):
        return wish
    if wish == "clipped":
        return Clipped(limits_of(data[weights > 0])[0], float(data[weights > 0].max()))
    return None if wish == "auto" else _BY_NAME[wish]()


def as_wish(noise: Any) -> tuple[NoiseModel | str, float | None]:
    """Check the argument ``noise``. Return the model or its name, and the level if it is known."""
    if isinstance(noise, type):
        raise TypeError(f"noise must be an instance, such as {noise.__name__}(), not the class")
    if isinstance(noise, Real) and not isinstance(noise, bool):
        return "gaussian", positive("noise", noise)
    if not isinstance(noise, NoiseModel):
        one_of("noise", noise, NAMES)
    return noise, None


def as_values(model: Any) -> dict[str, Any]:
    """A user's model and a picture's grain are only named. They are given or found again."""
    names = [name for name, kind in _BY_NAME.items() if type(model) is kind]
    if not names:
        return {"name": "grain" if isinstance(model, Grain) else "own"}
    values = {each.name: getattr(model, each.name) for each in fields(model)}
    if "base" in values:
        values["base"] = as_values(model.base)
    if "values" in values:
        values["values"] = list(model.values)
    return {"name": names[0], **values}


def from_values(values: Any, others: dict[str, Any]) -> NoiseModel:
    """Undo `as_values`. ``others`` has a function for each model that is only named."""
    try:
        name, arguments = values["name"], {k: v for k, v in values.items() if k != "name"}
        if name in others:
            return others[name]()
        if "base" in arguments:
            arguments["base"] = from_values(arguments["base"], others)
        return _BY_NAME[name](**arguments)
    except (KeyError, TypeError):
        raise ValueError(f"the choices' noise_model cannot be used: {values!r}") from None
