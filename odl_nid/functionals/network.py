"""One step of the learned A-NID: a diffusion whose diffusivities a small network sets.

    x = u − Σ_k V_kᵀ (φ_k · ψ(W_k u)) + a·(u − x_old) + b·(x_old − x_older),   ψ(s) = s / (1 + |s|)

The filters W_k and V_k act on three scales. A U-Net sets φ_k, a and b for each cell from the
magnitudes |ψ| alone, so the step commutes with a change of sign and with an added constant.

The code runs on NumPy arrays and on PyTorch tensors. Images have the axes (problem, channel,
slice, row, column), and features add a last one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

Tensor = Any

SCALES = 3
#: The coarsest scale has one set of features for a block of this many rows and columns.
BLOCK = 2**SCALES
_LARGEST_LOG_FREEDOM = 2.5


class State(NamedTuple):
    """What a step is given. The last three have one value for each channel."""

    #: The image u after the data step, the last image, and the one before that.
    fitted: Tensor
    last: Tensor
    earlier: Tensor
    #: The logarithm of the freedom that the data step gave each cell.
    log_freedom: Tensor
    #: The expected squared error of the last image, which sets the unit.
    variance: Tensor
    #: The share of the frequencies that the data step took from the data.
    passed: Tensor
    #: The variance of the noise that the data step let in.
    noise: Tensor


class Outcome(NamedTuple):
    """What a step returns, for each cell."""

    image: Tensor
    #: The logarithm of the expected squared error.
    log_variance: Tensor
    #: The logarithm of the freedom that the next data step is to give, up to a constant.
    log_freedom: Tensor
    #: The mean of the finest filters' diffusivities.
    diffusivity: Tensor


@dataclass(frozen=True)
class Network:
    """The weights, with the array library ``xp`` and the convolution that apply them.

    ``convolve(features, kernel, bias=None, rectify=False, repeat_edge=False)`` correlates each
    slice with a kernel of shape (rows, columns, inputs, outputs) and keeps its size. It pads with
    zeros, or with the edge. ``rectify`` first sets negative features to zero.
    """

    weights: Mapping[str, Tensor]
    xp: Any
    convolve: Callable[..., Tensor]

    @property
    def is_spatial(self) -> bool:
        """Whether the filters reach across slices."""
        return "across0" in self.weights

    def step(self, state: State, turn: int = 0, shift: tuple[int, int] = (0, 0)) -> Outcome:
        """Return the next image. The network sees it in one of 8 orientations, and shifted."""
        xp = self.xp
        fitted, last, earlier, log_freedom, variance, passed, noise = state
        unit = variance**0.5
        noise_share = noise / variance
        images = [
            (fitted - fitted.mean((2, 3, 4))[..., None, None, None]) / unit,
            (fitted - last) / (unit * (noise_share + 0.1) ** 0.5),
            (last - earlier) / unit,
            log_freedom,
        ]
        images_seen = self._turned(xp.stack(images, -1), turn)
        rows, columns = images_seen.shape[3:5]
        padded = self._padded(self._padded(images_seen, 3, shift[0]), 4, shift[1])
        told = [2 * passed - 1, xp.log(passed + 1e-3) / 2, xp.log(noise_share + 1e-4) / 2]
        found = self._diffuse(padded, xp.stack(told, -1))
        found = found[:, :, :, shift[0] : shift[0] + rows, shift[1] : shift[1] + columns]
        found = self._turned_back(found, turn)
        change, log_ratio, freedom, diffusivity = (found[..., k] for k in range(4))
        return Outcome(
            fitted + unit * change,
            log_ratio + xp.log(variance),
            _LARGEST_LOG_FREEDOM * xp.tanh(freedom / _LARGEST_LOG_FREEDOM),
            diffusivity,
        )

    def _diffuse(self, images: Tensor, told: Tensor) -> Tensor:
        """Return, along the last axis, the four maps of an `Outcome` in the unit of the error."""
        weights, convolve = self.weights, self.convolve
        blocks = [fold(images[..., k : k + 1]) for k in range(4)]
        log_freedom = blocks.pop()
        finest = blocks
        fluxes, encoded = list[Tensor](), list[Tensor]()
        from_above = convolve(log_freedom, weights["freedom"])
        for scale in range(SCALES):
            if scale:
                blocks = [fold(each.mean(-1)[..., None]) for each in blocks]
                from_above = convolve(fold(encoded[-1]), weights[f"down{scale}"], rectify=True)
            response = self._filter(blocks, scale)
            fluxes.append(response / (1 + abs(response)))
            encoded.append(self._encode(abs(fluxes[-1]), from_above, told, scale))

        features, change = encoded[-1], None
        for scale in reversed(range(SCALES)):
            if change is not None:
                from_below = convolve(features, weights[f"up{scale}"], rectify=True)
                features = encoded[scale] + unfold(from_below)
            features = features + self._layer(features, f"decode{scale}")
            diffusivities = self._layer(features, f"diffusivity{scale}")
            flow = self._spread(convolve(diffusivities * fluxes[scale], weights[f"spread{scale}"]))
            if change is not None:
                flow = flow + convolve(change, weights[f"enlarge{scale}"])
            change = unfold(flow)

        maps = self._layer(features, "maps")
        inertia = maps[..., 0:4] * finest[1] + maps[..., 4:8] * finest[2]
        mean_diffusivity = diffusivities.mean(-1)[..., None] + self.xp.zeros_like(flow)
        found = [inertia - flow, 2 * maps[..., 8:12], 2 * maps[..., 12:16], mean_diffusivity]
        return self.xp.concatenate([unfold(each) for each in found], -1)

    def _filter(self, blocks: list[Tensor], scale: int) -> Tensor:
        """Return the responses W_k u. The filters also see the last two changes of the image."""
        image, changes = blocks[0], self.xp.concatenate(blocks[1:], -1)
        if self.is_spatial:
            image, changes = self._with_neighbours(image), self._with_neighbours(changes)
        of_image = self.weights[f"filters{scale}"]
        without_mean = of_image - of_image.mean((0, 1, 2))
        kernel = self.xp.concatenate([without_mean, self.weights[f"change_filters{scale}"]], 2)
        return self.convolve(self.xp.concatenate([image, changes], -1), kernel, repeat_edge=True)

    def _encode(self, magnitudes: Tensor, from_above: Tensor, told: Tensor, scale: int) -> Tensor:
        """Return one scale's features of the edges, in this and the other channels and slices."""
        weights, convolve = self.weights, self.convolve
        features = convolve(magnitudes, weights[f"edges{scale}"]) + from_above
        features = features + (told @ weights[f"told{scale}"] + weights[f"edges{scale}_bias"])
        if magnitudes.shape[1] > 1:
            others = magnitudes.mean(1)[:, None] - magnitudes
            features = features + convolve(others, weights[f"channels{scale}"])
        if f"across{scale}" in weights:
            beside = self._next_slice(features, 1) + self._next_slice(features, -1)
            features = features + convolve(beside, weights[f"across{scale}"], rectify=True)
        return features + self._layer(features, f"encode{scale}")

    def _layer(self, features: Tensor, name: str) -> Tensor:
        return self.convolve(features, self.weights[name], self.weights[f"{name}_bias"], True)

    def _spread(self, flow: Tensor) -> Tensor:
        """Return the sum of what flows into each slice from itself and its neighbours."""
        if not self.is_spatial:
            return flow
        down, within, up = flow[..., 0:4], flow[..., 4:8], flow[..., 8:12]
        return self._next_slice(down, 1) + within + self._next_slice(up, -1)

    def _with_neighbours(self, features: Tensor) -> Tensor:
        below, above = self._next_slice(features, -1), self._next_slice(features, 1)
        return self.xp.concatenate([below, features, above], -1)

    def _next_slice(self, features: Tensor, direction: int) -> Tensor:
        """Return each slice's neighbour. An outermost slice stands for the one that it lacks."""
        if direction > 0:
            return self.xp.concatenate([features[:, :, 1:], features[:, :, -1:]], 2)
        return self.xp.concatenate([features[:, :, :1], features[:, :, :-1]], 2)

    def _padded(self, images: Tensor, axis: int, before: int) -> Tensor:
        """Return the images with their edge repeated, up to a whole number of blocks."""
        after = -(images.shape[axis] + before) % BLOCK
        leading = (slice(None),) * axis
        first, final = images[(*leading, slice(0, 1))], images[(*leading, slice(-1, None))]
        return self.xp.concatenate([first] * before + [images] + [final] * after, axis)

    def _turned(self, images: Tensor, turn: int) -> Tensor:
        flipped = self.xp.flip(images, _flipped_axes(turn))
        return flipped.swapaxes(3, 4) if turn & 4 else flipped

    def _turned_back(self, images: Tensor, turn: int) -> Tensor:
        upright = images.swapaxes(3, 4) if turn & 4 else images
        return self.xp.flip(upright, _flipped_axes(turn))


def _flipped_axes(turn: int) -> tuple[int, ...]:
    return [(), (2, 3), (2, 4), (3, 4)][turn % 4]


def fold(features: Tensor) -> Tensor:
    """Return each 2×2 block of cells as one cell with four times the features."""
    *leading, rows, columns, count = features.shape
    blocks = features.reshape(-1, 2, columns // 2, 2 * count).swapaxes(1, 2)
    return blocks.reshape(*leading, rows // 2, columns // 2, 4 * count)


def unfold(features: Tensor) -> Tensor:
    """Undo `fold`."""
    *leading, rows, columns, count = features.shape
    blocks = features.reshape(-1, columns, 2, count // 2).swapaxes(1, 2)
    return blocks.reshape(*leading, 2 * rows, 2 * columns, count // 4)
