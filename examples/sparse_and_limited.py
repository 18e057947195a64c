"""
Few views and a limited angle
=============================

CT from 16 views, and from an arc of 90° with known materials. Nothing is tuned.
"""

import numpy as np
import odl
from _common import arguments, compare
from odl.applications import tomo

import odl_nid as nid
from odl_nid.phantoms import Ellipse, Polygon, add_noise, line_integrals, rasterize

args = arguments("sparse_and_limited")
space = odl.uniform_discr([-1, -1], [1, 1], [args.size] * 2, dtype="float32")
shapes = [
    Ellipse(0.5, (0, 0), (0.85, 0.75)),
    Ellipse(-0.5, (-0.35, 0.2), (0.25, 0.15), 0.6),
    Ellipse(-0.5, (0.1, -0.4), (0.12, 0.12)),
    Polygon(0.5, (0.35, 0.15), [(-0.2, -0.15), (0.2, -0.15), (0.2, 0.2), (-0.1, 0.25)]),
]
images = {}
for name, arc, views, levels in (("16 views", 180, 16, None), ("90°", 90, 45, [0, 0.5, 1])):
    angles = odl.uniform_partition(0, np.deg2rad(arc), views)
    geometry = tomo.Parallel2dGeometry(angles, odl.uniform_partition(-1, 1, args.size))
    A, g = (
        nid.ray_transform(space, geometry),
        add_noise(line_integrals(shapes, geometry), 40, seed=0),
    )
    images[f"{name}, FBP"] = nid.fbp(A, g)
    images[f"{name}, ours"] = nid.reconstruct(A, g, levels=levels).x
compare(rasterize(shapes, space), images, args.out)
