"""
Deblurring
==========

Undo a motion blur.
"""

import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("deblur")
truth = nid.phantoms.paper_problem(analytic=True, size=args.size).truth
psf = np.eye(args.size // 12 | 1)
noise = 0.01 * odl.phantom.white_noise(truth.space, seed=0)
picture = nid.Blur(truth.space, psf, boundary="reflect")(truth) + noise

result = nid.reconstruct(nid.Blur(truth.space, psf), picture)
compare(truth, {"blurred": picture, "restored": result.x}, args.out)
