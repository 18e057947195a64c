"""The least that turns a Data Exchange file into a volume: ``plain_work.py SCAN OUT.npy``."""

import sys

import h5py
import numpy as np
import odl
from odl.applications import tomo

import odl_nid as nid

with h5py.File(sys.argv[1]) as file:
    counts, flats, degrees = (file[f"exchange/{name}"] for name in ("data", "data_white", "theta"))
    _, rows, size = counts.shape
    space = odl.uniform_discr([-size / 2] * 2, [size / 2] * 2, (size, size), dtype="float32")
    angles = odl.nonuniform_partition(np.deg2rad(degrees[:]))
    geometry = tomo.Parallel2dGeometry(angles, odl.uniform_partition(-size / 2, size / 2, size))
    A = nid.ray_transform(space, geometry, model="fast")
    out = np.lib.format.open_memmap(sys.argv[2], "w+", "float32", (rows, size, size))
    for first in range(0, rows, 16):
        part = np.s_[:, first : first + 16]
        lines = -np.log(counts[part] / flats[part].mean(axis=0, dtype="float32"))
        for k in range(lines.shape[1]):
            out[first + k] = nid.to_image(nid.fbp(A, lines[:, k]))
    out.flush()
