"""
Dynamic CT
==========

A disc moves, and each frame has five views. Time is an axis, whose weight is tuned.
"""

import numpy as np
import odl
from _common import Frames, arguments, compare
from odl.applications import tomo

import odl_nid as nid

args, frames = arguments("dynamic", size=48), 8
film = odl.uniform_discr([0, -1, -1], [frames, 1, 1], [frames, *[args.size] * 2], dtype="float32")
t, x, y = film.meshgrid
truth = film.element(np.float32(0.4 * (x**2 + y**2 < 0.7) + ((x - t / 30) ** 2 + y**2 < 0.08)))

plane, bins = film.byaxis_in[1:], odl.uniform_partition(-1, 1, args.size)
turns = [odl.uniform_partition(0.4 * k, 0.4 * k + np.pi, 5) for k in range(frames)]
scans = [nid.ray_transform(plane, tomo.Parallel2dGeometry(turn, bins)) for turn in turns]
A = odl.DiagonalOperator(*scans) * Frames(film)
g = A(truth) + odl.phantom.white_noise(A.range, stddev=0.01, seed=0)


def variation(weight, time=0.0):
    return nid.TotalVariation(film, weight, axis_weights=(time, 1, 1))


apart = nid.tune(A, g, variation, {"weight": 1e-3}, max_solves=13).x.data[4]
joint = nid.tune(A, g, variation, {"weight": 1e-3, "time": 10.0}, max_solves=25).x.data[4]
compare(plane.element(truth.data[4]), {"frame by frame": apart, "with time": joint}, args.out)
