"""
MRI with coils
==============

Four coils see a complex image, and every third line of its spectrum is measured.
"""

import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid

args = arguments("coils", size=64)
X = odl.uniform_discr([-1, -1], [1, 1], [args.size] * 2, dtype="complex64")
x, y = X.meshgrid
magnitude = odl.phantom.shepp_logan(X.real_space, modified=True)
truth = X.element(np.complex64(magnitude.data * np.exp(1j * x)))

lines = np.fft.fftfreq(args.size, 1 / args.size)[:, None]
kept = np.broadcast_to((lines % 3 == 0) | (abs(lines) < 4), X.shape)
fourier = odl.trafos.DiscreteFourierTransform(X, impl="numpy")
sampled = odl.MultiplyOperator(fourier.range.element(np.complex64(kept / args.size))) * fourier
coils = [np.exp(-(abs(x + 1j * y - 1j**k) ** 2) / 2 + 1j * k * y) for k in range(4)]
A = odl.BroadcastOperator(
    *(sampled * odl.MultiplyOperator(X.element(np.complex64(c))) for c in coils)
)
g = A(truth) + odl.phantom.white_noise(A.range, stddev=0.01, seed=0)

tuned = nid.tune(A, g, lambda w: nid.TotalVariation(X, w), {"w": 0.1}, weights=kept)
filled = [np.fft.ifft2(kept * each.data, norm="ortho") for each in g]
combined = sum(c.conj() * f for c, f in zip(coils, filled)) / sum(abs(c) ** 2 for c in coils)
compare(magnitude, {"zero filling": abs(combined), "TV": abs(tuned.x.data)}, args.out)
