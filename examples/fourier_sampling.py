"""
Fourier sampling
================

A complex image from a third of its Fourier coefficients, as in MRI.
"""

import numpy as np
import odl
from _common import arguments, compare

import odl_nid as nid


class Sampling(odl.Operator):
    """The unitary Fourier transform at some frequencies. Cells of side 1 make the adjoint plain."""

    def __init__(self, images, mask, back=False):
        spaces = images, odl.cn(int(mask.sum()), dtype=images.dtype)
        super().__init__(*(spaces[::-1] if back else spaces), linear=True)
        self.images, self.mask, self.back = images, mask, back

    def _call(self, x):
        if not self.back:
            return np.fft.fft2(x.data, norm="ortho")[self.mask]
        spectrum = np.zeros(self.mask.shape, self.images.dtype)
        spectrum[self.mask] = x.data
        return np.fft.ifft2(spectrum, norm="ortho")

    @property
    def adjoint(self):
        return Sampling(self.images, self.mask, not self.back)


args, rng = arguments("fourier_sampling"), np.random.default_rng(0)
shape, steps = (args.size,) * 2, np.fft.fftfreq(args.size)
space = odl.uniform_discr([0, 0], shape, shape, dtype="complex64")
magnitude = odl.phantom.shepp_logan(space.real_space, modified=True)
truth = space.element((magnitude.data * np.exp(1j * np.linspace(-1, 1, args.size))).astype("F"))

A = Sampling(space, (rng.random(shape) < 0.3) | (np.hypot(steps[:, None], steps) < 0.08))
g = A(truth) + odl.phantom.white_noise(A.range, stddev=0.02, seed=0)
images = {"zero filling": A.adjoint(g), "automatic": nid.reconstruct(A, g).x}
compare(magnitude, {k: magnitude.space.element(abs(x.data)) for k, x in images.items()}, args.out)
