"""All that stays fixed while the filter runs, and the checks that the readings can belong to the model."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..model.base import Model
from ..model.draws import Draws
from ..tensors import evenly
from .analysis import Patches
from .climate import Climate
from .dynamics import Dynamics, Parameters
from .noise import Noise
from .sensors import Sensors

_PER_MEMBER = 0.55  # A patch may have this many of the field's independent patterns for each member.
_SAMPLED_TIMES = 64
# No flow that a model can follow strays this many times farther from its mean than it ever did, or is this much weaker.
_TOO_LARGE, _TOO_SMALL = 5.0, 50.0
_MEDIAN_SQUARE = 0.455  # of a standard normal number


@dataclass(frozen=True)
class Problem:
    model: Model
    sensors: Sensors
    climate: Climate
    noise: Noise  # as it is known before any update
    dynamics: Dynamics
    patches: Patches | None  # None if the members are enough for the whole field
    draws: Draws
    members: int
    rotation: Tensor  # (member, member): orthogonal, and keeps the members' mean
    interval: float  # the usual time between readings
    variance: float  # of the flow: the climate's, or the readings' if that is more

    @classmethod
    def of(
        cls,
        model: Model,
        sensors: Sensors,
        parameters: Parameters,
        start: Tensor | None,
        members: int,
        seed: int,
        options: dict[str, Any],
    ) -> Self:
        climate, draws = Climate(model, seed), Draws(seed + 1, model.layout.grid.device)
        noise = Noise(sensors, climate)
        variance = max(climate.variance, _signal_variance(climate, sensors, noise, start))
        dynamics = Dynamics(model, parameters, math.sqrt(noise.typical / variance), options)
        share = _PER_MEMBER * members / climate.dimension
        is_local = share < 1 and model.as_layers(climate.states[:1]) is not None
        patches = Patches(model.layout.grid, share) if is_local else None
        gaps = np.sort(np.diff(sensors.t))
        interval = float(gaps[len(gaps) // 2]) if len(gaps) else math.inf
        rotation = _rotation(members, draws)
        return cls(model, sensors, climate, noise, dynamics, patches, draws, members, rotation, interval, variance)


def _signal_variance(climate: Climate, sensors: Sensors, noise: Noise, start: Tensor | None) -> float:
    """Return the variance of the readings about the climate's mean, less their noise. Refuse them in a wrong unit."""
    cycles, layout = sensors.has_readings.nonzero()[0], sensors.layout
    sample = [readings for cycle in cycles[evenly(len(cycles), _SAMPLED_TIMES)] if (readings := sensors[cycle])]
    known = climate.states if start is None else torch.cat([climate.states, start])
    peaks = (climate.fields(known) - climate.mean).abs().flatten(2).amax((0, 2))
    size = (climate.mean.square() + climate.deviation.square()).sqrt()
    size = size if start is None else size.minimum(climate.fields(start).abs().amin(0))
    parts = [
        (r.values, r.channel, r.of_channels(climate.mean), r.of_channels(size), r.variance, noise.of(r)) for r in sample
    ]
    values, channel, mean, size, stated, variance = map(torch.cat, zip(*parts, strict=True))
    squares = (values - mean).square()
    # A model without a time mean does not know the size of its fields.
    for field, name in enumerate(layout.names if climate.model.time_mean is not None else ()):
        if not bool((own := channel % len(layout.names) == field).any()):
            continue
        reach = _TOO_LARGE * max(float(peaks[field :: len(layout.names)].max()), math.sqrt(climate.variance))
        is_large = float((squares - 2 * stated.nan_to_num())[own].median()) > reach**2
        if is_large or float(values[own].abs().max()) * _TOO_SMALL < float(size[own].median()):
            found, usual = (layout.scales[field] * float(x[own].square().mean().sqrt()) for x in (values, size))
            raise InputError(
                f"the readings of {name} have an RMS of {found:.3g}, but the model's field has {usual:.3g} at those "
                "positions; convert them to the unit of its training data or, if the flow is really so, give its start",
                code="unit",
            )
    return float(squares.median()) / _MEDIAN_SQUARE - float(variance.median())


def _rotation(count: int, draws: Draws) -> Tensor:
    """Return a random orthogonal matrix that maps the vector of ones to itself."""
    columns = draws.normal(2, count, count)
    columns[..., 0] = 1
    q, r = torch.linalg.qr(columns)
    first, second = q * r.diagonal(0, 1, 2).sign()[:, None]
    return first @ second.T
