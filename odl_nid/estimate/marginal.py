"""A linear model whose unknowns are integrated out under Gaussian priors.

For data d = P·a + noise, with the curvature C = PᵀP and the pull p = Pᵀd, a prior a ~ N(0, R·Rᵀ)
leaves the energy ‖d‖² − pᵀR·(I + RᵀCR)⁻¹·Rᵀp. It costs ½·log det(I + RᵀCR) in log-likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from odl_nid._base.validate import Array


class Prior(NamedTuple):
    """The unknowns at some ``places`` have the covariance root·rootᵀ."""

    places: Array
    root: Array

    @staticmethod
    def of_sum(places: Array, roots: Sequence[Array]) -> "Prior":
        """Return the prior of a sum of independent terms, with no more columns than it needs."""
        root = np.hstack(roots)
        used = root.any(axis=1)
        root = root[used]
        if root.shape[1] > len(root):
            root = np.asarray(np.linalg.qr(root.T, "r")).T
        return Prior(places[used], root)


class Linear(NamedTuple):
    """The normal equations of some unknowns, with the image and any others integrated out."""

    curvature: Array
    pull: Array
    #: The energy that is left while these unknowns are zero.
    left: float
    #: The log-likelihood that has been paid for the unknowns that are integrated out.
    freedom: float = 0.0

    def of(self, places: Array) -> "Linear":
        """Return the equations of some unknowns, with the others at zero."""
        return self._replace(curvature=self.curvature[places][:, places], pull=self.pull[places])

    def _factored(self, priors: Sequence[Prior]) -> tuple[Array, Array]:
        """Return the Cholesky factor of I + RᵀCR, which rounding may spoil, and RᵀC."""
        applied = np.vstack([root.T @ self.curvature[places] for places, root in priors])
        inner = np.hstack([applied[:, places] @ root for places, root in priors])
        inner.flat[:: len(inner) + 1] += 1 + 1e-9 * np.abs(np.diag(inner))
        return np.linalg.cholesky(inner), applied

    def given(self, priors: Sequence[Prior], places: Array) -> "Linear":
        """Integrate out the unknowns of the ``priors``, and keep the equations of some places."""
        own = self.of(places)
        if not priors:
            return own
        factor, applied = self._factored(priors)
        pulls = np.concatenate([root.T @ self.pull[where] for where, root in priors])
        coupling = np.c_[applied[:, places], pulls]
        taken = linalg.solve_triangular(factor, coupling, lower=True, check_finite=False)
        taken, pulled = taken[:, :-1], taken[:, -1]
        return Linear(
            own.curvature - taken.T @ taken,
            own.pull - taken.T @ pulled,
            self.left - float(pulled @ pulled),
            self.freedom + float(np.sum(np.log(np.diag(factor)))),
        )

    def spread(self, priors: Sequence[Prior]) -> Array:
        """Return S, where SᵀS is the unknowns' covariance after the data, in units of the noise."""
        roots = []
        for places, root in priors:
            roots.append(whole := np.zeros((root.shape[1], len(self.pull))))
            whole[:, places] = root.T
        return linalg.solve_triangular(self._factored(priors)[0], np.vstack(roots), lower=True)
