"""The learned A-NID as a denoising operator."""

from typing import Any

import odl

from odl_nid._base.files import PathLike
from odl_nid._base.layout import Element, Layout, Space, cell_sides, grid_of, on_numpy
from odl_nid._base.pickling import PickledByArguments
from odl_nid._base.validate import Array, positive
from odl_nid.functionals.network_file import Weights, read_weights, shipped_weights
from odl_nid.functionals.neural import is_image, weights_for
from odl_nid.solvers.neural import NO_BOUNDS, Iterate, NeuralSolver
from odl_nid.solvers.normal_equations import NormalEquations

_ROUNDS = 2


class NeuralDenoiser(PickledByArguments, odl.Operator):
    """Removes white Gaussian noise by eight steps of the learned A-NID, for plug-and-play.

    It is not linear and has no derivative. It commutes with an added constant, and with a factor
    that ``noise`` shares.

    Parameters
    ----------
    space : odl.DiscretizedSpace, or a product of one
        An image or a volume, real or complex.
    noise : float
        The noise's standard deviation, in the image's units.
    path : path, optional
        Weights from ``examples/train_network.py``, in place of the shipped ones.

    Examples
    --------
    >>> truth = nid.phantoms.paper_problem(size=48).truth
    >>> noisy = truth + 0.1 * odl.phantom.white_noise(truth.space, seed=0)
    >>> nid.metrics.psnr(nid.NeuralDenoiser(truth.space, noise=0.1)(noisy), truth) > 25
    True
    """

    def __init__(self, space: Space, noise: float, *, path: PathLike | None = None) -> None:
        self._layout = Layout(space)
        if not is_image(space):
            raise ValueError(f"the grid must have 2 or 3 axes, got {len(cell_sides(space))}")
        odl.Operator.__init__(self, space, space)
        self._noise = positive("noise", noise)
        self._own: Weights | None = None if path is None else read_weights(path)

    def _arguments(self) -> dict[str, Any]:
        return {"space": self.domain, "noise": self._noise}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_own": self._own}

    @property
    def noise(self) -> float:
        """The noise's standard deviation."""
        return self._noise

    def _solved(self, x: Element) -> tuple[NeuralSolver, Iterate]:
        space = on_numpy(self.domain)
        values = self._layout.read("the image", x)
        equations = NormalEquations(odl.IdentityOperator(space), values, lambda y: y, None)
        solver = NeuralSolver(equations, weights_for(space, self._own or shipped_weights()))
        iterate = solver.start()
        for _ in range(_ROUNDS):
            iterate = solver.round(iterate, self._noise, NO_BOUNDS)
        return solver, iterate

    def _call(self, x: Element) -> Element:
        solver, iterate = self._solved(x)
        return self._layout.element(solver.image(iterate))

    def diffusivity(self, x: Element) -> Element:
        """Return the mean diffusivity that the last step gives the finest filters, on the grid."""
        of_channels: Array = self._solved(x)[1].diffusivity
        return Layout(grid_of(self.domain)).element(of_channels.mean(axis=0))

    def __repr__(self) -> str:
        return f"NeuralDenoiser({self.domain!r}, noise={self._noise!r})"
