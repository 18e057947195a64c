"""
A board by laminography
=======================

A flat object turns about an axis that leans by 30°. The stated lean is 3° off, and is refined.
"""

import numpy as np
import odl
from _common import arguments, compare
from odl.applications import tomo

import odl_nid as nid
from odl_nid.phantoms import Ellipse, add_noise, line_integrals, rasterize

args, rng = arguments("board", size=48), np.random.default_rng(0)
shapes = [Ellipse(0.3, (0, 0, 0), (0.9, 0.8, 0.2))]
for x, y, turn in rng.uniform([-0.5, -0.45, 0], [0.5, 0.45, np.pi], (14, 3)):
    shapes.append(Ellipse(0.7, (x, y, rng.choice([-0.07, 0.07])), (0.2, 0.06, 0.06), turn))

cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
leaning = {"det_pos_init": (0, cos, sin), "det_axes_init": [(1, 0, 0), (0, -sin, cos)]}
detector = odl.uniform_partition([-1, -0.75], [1, 0.75], [args.size, 3 * args.size // 4])
geometry = tomo.Parallel3dAxisGeometry(odl.uniform_partition(0, 2 * np.pi, 60), detector, **leaning)
views = add_noise(line_integrals(shapes, geometry), 40, seed=0).swapaxes(1, 2)

stated = {"angles": np.rad2deg(geometry.angles), "pixel_size": 2 / args.size, "laminography": 27}
scan = nid.load_scan(views, values="attenuation", **stated)
print(*scan.notes, sep="\n")

layer = np.abs(scan.space.grid.coord_vectors[2] - 0.07).argmin()
volumes = {name: nid.reconstruct(scan, method=name).x for name in ("fbp", "guided")}
truth = rasterize(shapes, scan.space, 3).data[..., layer].copy()
cuts = {name: x.data[..., layer] for name, x in volumes.items()}
compare(scan.space.byaxis_in[:2].element(truth), cuts, args.out)
