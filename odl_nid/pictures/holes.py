"""Filling large holes smoothly, where a regulariser would leave terraces."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg, spsolve

from odl_nid._base.validate import Array

_DEEP = 3.0  # Cells from the nearest that a sample sees, beyond which a hole is large.
_RIM = 4  # Cells round a hole, which give it its slopes.
_STIFFNESS = 0.05  # of the bending, against the fit to the rim
_MOST_DIRECT = {1: 1 << 22, 2: 1 << 19, 3: 1 << 14}  # cells


def _laplacian(free: Array, sides: Array) -> sparse.csr_array:
    """Return the Laplacian among the ``free`` cells, at those whose neighbours all are."""
    numbers = np.full(free.shape, -1)
    numbers[free] = np.arange(free.sum())
    inner = np.nonzero(ndimage.binary_erosion(free, border_value=1))
    rows = np.arange(len(inner[0]))
    matrix = sparse.csr_array((len(rows), int(free.sum())))
    for axis, side in enumerate(sides / sides.min()):
        for way in (-1, 1):
            beside = list(inner)
            beside[axis] = np.clip(inner[axis] + way, 0, free.shape[axis] - 1)
            for sign, places in ((1, tuple(beside)), (-1, inner)):
                taps = np.full(len(rows), sign / side**2)
                matrix += sparse.csr_array((taps, (rows, numbers[places])), shape=matrix.shape)
    return matrix


def smoothly_filled(image: Array, data: Array, seen: Array, sides: Array) -> Array:
    """Return ``image`` with a thin plate across each large hole in ``seen``.

    The plate rests on ``data`` round the hole.
    """
    depth = ndimage.distance_transform_edt(~seen, sides / sides.min())
    if not seen.any() or depth.max() <= _DEEP:
        return image
    holes = ndimage.binary_dilation(depth > _DEEP, iterations=3 * round(_DEEP), mask=~seen)
    free = ndimage.binary_dilation(holes, iterations=_RIM)
    bending = _laplacian(free, sides)
    held = np.where(seen, 1.0, 1e-9)[free]
    system = sparse.diags_array(held) + _STIFFNESS * (bending.T @ bending)
    wanted = held * np.where(seen, data, image)[free]
    if len(wanted) <= _MOST_DIRECT[image.ndim]:
        plate = spsolve(system.tocsc(), wanted)
    else:
        plate = cg(system, wanted, image[free].astype(float), rtol=1e-7, maxiter=5000)[0]
    filled = image.copy()
    filled[holes] = plate[holes[free]]
    return filled
