"""What a model knows of its flow before any reading: a sample of plausible states, and their statistics."""

import math

import numpy as np
import torch
from torch import Tensor

from ..model.base import Model
from ..model.draws import Draws
from ..space.symmetry import symmetries_of
from ..tensors import to_numpy

# The sample has this many states, or fewer on a grid that needs more values.
_STATES, _VALUES, _FEWEST = 256, 2**22, 32
_PROBE = 1e-4  # of a period: the shift whose effect gives the field's slope
_STEADY = 1e-6  # of the field's size: the least variation that is assumed
# A sample of a few hundred states comes no nearer to a new one than this share of its variance, so it says nothing
# about the shape of smaller errors.
NEAREST = 0.02


class Climate:
    """Variances are in the layout's scaled channels, and are means over the grid and the channels.

    Attributes:
        states: (sample, state).
        centre: (state,), their mean.
        mean, deviation: (channel, *space), the mean of their fields, and the standard deviation about it.
        variance: that of their fields about the mean.
        dimension: how many independent patterns share that variance.
        unresolved: the variance of what the model's states cannot hold, as far as its report tells.
    """

    def __init__(self, model: Model, seed: int) -> None:
        self.model, layout = model, model.layout
        self.states = model.draw_states(min(_STATES, max(_FEWEST, _VALUES // math.prod(layout.channel_shape))), seed)
        fields = self.fields(self.states)
        self.mean, self.deviation = fields.mean(0), fields.std(0)
        self.variance = max(self.variance_of(self.states), _STEADY**2 * self._mean_square(fields)) or 1.0
        self.dimension = _participation(layout.dot(fields - self.mean, fields - self.mean))
        report: dict = dict(model.report)
        missed, noise = (report.get(key) or 0.0 for key in ("projection_error", "noise"))
        self.unresolved = max(missed**2 - noise**2, 0.0) * self._mean_square(layout.centre(layout.unpack(fields)))
        self._widths = self._shift_widths(self.states[:_FEWEST], fields[:_FEWEST])
        away = anomalies(self.states)
        self.centre = self.states[0] - away[0]
        away[:, away.shape[1] - model.shifts :] = 0  # Positions are perturbed apart from shapes.
        away = away + self._offsets(away, Draws(seed + 2, away.device))
        shapes = self.fields(self.centre + away) - self.fields(self.centre)
        powers, self._mixtures = torch.linalg.eigh(layout.dot(shapes, shapes))
        self._powers, self._patterns = to_numpy(powers).clip(1e-300), self._mixtures.T @ away

    def fields(self, y: Tensor) -> Tensor:
        """Map states (..., state) to channels (..., channel, *space)."""
        return self.model.layout.pack(self.model.decode(y))

    def variance_of(self, y: Tensor) -> float:
        """Return the variance of the fields of some states (member, state)."""
        fields = self.fields(y)
        return self._mean_square(fields - fields.mean(0))

    def perturbed(self, y: Tensor, share: float, draws: Draws) -> Tensor:
        """Add noise of zero mean to states (member, state), with about this share of the climate's variance."""
        mixtures = self._mixtures[draws.choice(len(self.states), len(y))] * y.new_tensor(self._shares(share)).sqrt()
        shifts = math.sqrt(share) * self._widths * draws.normal(len(y), len(self._widths))
        return self.model.move(y + anomalies(mixtures) @ self._patterns, anomalies(shifts))

    def _shares(self, share: float) -> np.ndarray:
        """Return the share of each principal pattern's variance that an error with this share of the total has.

        Readings and models get the strong patterns right first. So the error is level across those, and has the whole
        of the weak ones.
        """
        powers, shaped = self._powers, min(max(share, NEAREST), 1.0)  # The powers rise.
        totals = powers.cumsum() + powers * np.arange(len(powers))[::-1]
        return np.minimum(np.interp(shaped * powers.sum(), totals, powers) / powers, 1) * (share / shaped)

    def _offsets(self, away: Tensor, draws: Draws) -> Tensor:
        """Return changes of state that add a constant to each channel, and count as one more pattern.

        Many flows conserve their mean. All training states then share it, and no update could correct it.
        """
        if (layers := self.model.as_layers(away)) is None:
            return torch.zeros_like(away)
        sizes = anomalies(draws.normal(len(away), len(self.mean))) * math.sqrt(self.variance / self.dimension)
        sizes = sizes.repeat(1, layers.shape[1] // len(self.mean))
        return self.model.from_layers(sizes.view(*sizes.shape, *[1] * (layers.ndim - 2)).expand_as(layers))

    def _mean_square(self, channels: Tensor) -> float:
        return float(self.model.layout.energy(channels).mean()) / self.model.layout.channel_shape[0]

    def _shift_widths(self, y: Tensor, fields: Tensor) -> Tensor:
        """Return the shifts (invariance,) that change a field by the climate's variance, up to a radian."""
        lengths = y.new_tensor([a.length for a in symmetries_of(self.model.layout.grid, self.model.invariances)])
        moved = (self.fields(self.model.move(y, step)) for step in _PROBE * lengths.diag())
        changes = y.new_tensor([self._mean_square(other - fields) for other in moved])
        return lengths * (_PROBE * (self.variance / changes).sqrt()).clamp(max=1 / (2 * math.pi))


def anomalies(y: Tensor) -> Tensor:
    """Return the members (..., member, state) less their mean. An entry that all share gives exactly zero."""
    away = y - y[..., :1, :]
    return away - away.mean(-2, keepdim=True)


def _participation(gram: Tensor) -> float:
    """Return tr(C)^2 / tr(C^2) from the inner products of samples. Leaving out the diagonal removes the bias."""
    across = (gram.square().sum() - gram.diagonal().square().sum()) / (len(gram) * (len(gram) - 1))
    return float((gram.diagonal().mean().square() / across).nan_to_num(1.0).clamp(1, len(gram) ** 2))
