"""
A volume
========

A cone-beam volume, regularised in 3-D.
"""

import numpy as np
import odl
from _common import arguments, compare
from odl.applications import tomo

import odl_nid as nid
from odl_nid.phantoms import Ellipse, add_noise, line_integrals, rasterize

args = arguments("volume", size=32)
space = odl.uniform_discr([-1] * 3, [1] * 3, [args.size] * 3, dtype="float32")
detector = odl.uniform_partition([-1.5, -1.5], [1.5, 1.5], [args.size] * 2)
geometry = tomo.ConeBeamGeometry(odl.uniform_partition(0, 2 * np.pi, 31), detector, 6, 3)
shapes = [
    Ellipse(0.3, (0, 0, 0), (0.8, 0.7, 0.85)),
    Ellipse(0.7, (0.3, 0, 0.3), (0.2, 0.3, 0.25)),
    Ellipse(-0.2, (-0.2, 0.1, -0.3), (0.35, 0.3, 0.2), 0.5),
]
A, g = nid.ray_transform(space, geometry), add_noise(line_integrals(shapes, geometry), 32, seed=0)

volumes = {"FDK": nid.fbp(A, g), "ours": nid.reconstruct(A, g).x}
cuts = {name: x.data[:, args.size // 2] for name, x in volumes.items()}
compare(
    space.byaxis_in[[0, 2]].element(rasterize(shapes, space, 3).data[:, args.size // 2].copy()),
    cuts,
    args.out,
)
