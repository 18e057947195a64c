"""Scores of an image against the truth. Each takes ODL elements or arrays."""

import numpy as np

from odl_nid._base.layout import Element, to_numpy
from odl_nid._base.validate import Array

__all__ = ["mcc", "psnr", "snr", "ssim"]


def _pair(image: Element, truth: Element) -> tuple[Array, Array]:
    first, second = to_numpy(image), to_numpy(truth)
    kind = np.result_type(first, second, float)
    first, second = first.astype(kind), second.astype(kind)
    if first.shape != second.shape:
        raise ValueError(f"the image has shape {first.shape} but the truth has {second.shape}")
    return first, second


def _range_of(truth: Array) -> float:
    """Return the range of the values, also in the complex plane. A constant has the range 1."""
    return float(np.hypot(np.ptp(truth.real), np.ptp(truth.imag))) or 1.0


def psnr(image: Element, truth: Element, peak: float | None = None) -> float:
    """Return the peak signal-to-noise ratio in dB. The peak is by default the truth's range."""
    first, second = _pair(image, truth)
    errors, peak = np.abs(first - second), _range_of(second) if peak is None else peak
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(peak**2 / np.mean(errors**2)))


def snr(image: Element, truth: Element) -> float:
    """Return the signal-to-noise ratio in dB, relative to the truth's mean square."""
    return psnr(image, truth, float(np.sqrt(np.mean(np.abs(_pair(image, truth)[1]) ** 2))))


def ssim(
    image: Element, truth: Element, *, paper: bool = False, peak: float | None = None
) -> float:
    """Return the structural similarity, with a Gaussian window and the data range ``peak``.

    That is by default the truth's range. ``paper`` uses a uniform window and twice the range,
    which reproduces the paper's figures. Complex images get the mean of the scores of their real
    and imaginary parts.
    """
    from skimage.metrics import structural_similarity

    window = {} if paper else {"gaussian_weights": True, "use_sample_covariance": False}
    first, second = _pair(image, truth)
    span = (_range_of(second) if peak is None else peak) * (2 if paper else 1)
    parts = [np.real, np.imag] if np.iscomplexobj(first) else [np.real]
    scores = [
        structural_similarity(part(first), part(second), data_range=span, **window)
        for part in parts
    ]
    return float(np.mean(scores))


def mcc(mask: Element, truth: Element) -> float:
    """Return the Matthews correlation of two masks, or 0 if either is constant."""
    first, second = (each.ravel() != 0 for each in _pair(mask, truth))
    spread = first.std() * second.std()
    return (
        float((np.mean(first & second) - first.mean() * second.mean()) / spread) if spread else 0.0
    )
