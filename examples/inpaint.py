"""
Inpainting
==========

Fill in missing pixels: they are samples of weight zero.
"""

import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("inpaint")
truth = nid.phantoms.paper_problem(analytic=True, size=args.size).truth
known = np.random.default_rng(0).random(truth.shape) < 0.4
picture = truth.space.element(
    (truth + 0.01 * odl.phantom.white_noise(truth.space, seed=0)).data * known
)

result = nid.reconstruct(odl.IdentityOperator(truth.space), picture, weights=known)
compare(truth, {"40% of the pixels": picture, "filled in": result.x}, args.out)
