"""Plausible states that fit the first readings, from short forecasts that are scored at every position at once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..space.axes import SpectralAxis
from ..space.symmetry import AXES, PHASE
from ..tensors import block_rows, evenly
from .noise import Noise
from .problem import Problem
from .sensors import Readings

_ENOUGH = 48  # readings, to tell a few hundred states at every position apart
_MOST_TIMES = 48
_PROBES = 8  # states whose forecasts show how fast the flow changes
_DISTINCT = 0.25  # of the climate's variance: two guesses that differ by less lead to the same estimate


@dataclass(frozen=True)
class Guess:
    y: Tensor  # (state,)
    error: float  # the variance of its misfit beyond the noise, as a share of the climate's


def guesses(problem: Problem, noise: Noise, first: int) -> Iterator[Guess]:
    """Yield states at the time of the cycle `first` that differ from one another, the best first."""
    climate, model, window = problem.climate, problem.model, _window(problem, first)
    if not window:  # No readings are left, so only the climate is known.
        yield Guess(climate.states[0], 1.0)
        return
    sensors = problem.sensors
    values = problem.dynamics.parameters.draw(len(climate.states), problem.draws)
    t = [sensors.t[first], *sensors.t[list(window)]]
    weights = [1 / (noise.of(readings) + _DISTINCT * climate.variance) for readings in window.values()]
    size = 16 * block_rows(climate.states.shape[1] * len(t), values.device)
    parts = [
        _best_shifts(problem, problem.dynamics(y, own, t)[:, 1:], list(window.values()), weights)
        for y, own in zip(climate.states.split(size), values.split(size), strict=True)
    ]
    misfit, shifts = (torch.cat(part) for part in zip(*parts, strict=True))
    expected = sum((w * noise.of(readings)).sum() for w, readings in zip(weights, window.values(), strict=True))
    errors = ((misfit - expected) / sum(w.sum() for w in weights) / climate.variance).nan_to_num(1.0)
    states, order = model.move(climate.states, shifts), misfit.nan_to_num(math.inf).argsort()
    fields = climate.fields(states)
    while len(order):
        yield Guess(states[order[0]], float(errors[order[0]]))
        apart = model.layout.energy(fields[order] - fields[order[0]]) / fields.shape[1]
        order = order[apart > _DISTINCT * climate.variance]


def _window(problem: Problem, first: int) -> dict[int, Readings]:
    """Return the readings to score, by cycle: enough of them, and over a time in which the flow changes."""
    climate, sensors, last, count = problem.climate, problem.sensors, first, 0
    while last < len(sensors) - 1 and (count := count + len(sensors[last] or ())) < _ENOUGH:
        last += 1
    y = climate.states[:_PROBES]
    values, before = problem.dynamics.parameters.draw(len(y), problem.draws), climate.fields(y)
    reached = first
    while reached < min(len(sensors) - 1, first + _MOST_TIMES**2):
        following = min(2 * reached - first + 1, len(sensors) - 1)
        y = problem.dynamics(y, values, sensors.t[[reached, following]].tolist())[:, 1]
        change = problem.model.layout.energy(climate.fields(y) - before).median() / before.shape[1]
        if not float(change) < climate.variance:
            break
        reached = following
    cycles = np.array([cycle for cycle in range(first, max(last, reached) + 1) if sensors.has_readings[cycle]])
    return {cycle: readings for cycle in cycles[evenly(len(cycles), _MOST_TIMES)] if (readings := sensors[cycle])}


def _best_shifts(problem: Problem, y: Tensor, window: list[Readings], weights: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the least misfit (state,) of forecasts (state, time, state) over all shifts, and those shifts.

    The misfit, the sum of w (u(x - shift) - reading)^2, is made of correlations of u and u^2 with the readings, which
    Fourier transforms give for every whole number of cells. The best phase is the angle of the complex correlation.
    Along other axes the states' own random positions must do.
    """
    model, grid = problem.model, problem.model.layout.grid
    names, shape = model.invariances, model.layout.channel_shape
    axes = [i for i, axis in enumerate(grid.axes) if AXES[i] in names and isinstance(axis, SpectralAxis)]
    dims = [i - len(grid.shape) for i in axes]
    others = [dim for dim in range(-len(shape), 0) if dim not in dims]

    def correlation(u: Tensor, readings: Readings, sizes: Tensor) -> Tensor:
        index = readings.channel[:, None] * grid.weights.numel() + readings.stencil.index
        spread = (sizes[:, None] * readings.stencil.weights).flatten()
        scattered = sizes.new_zeros(math.prod(shape)).index_add_(0, index.flatten(), spread).view(shape)
        if not dims:
            return (u * scattered).sum(others, keepdim=True)
        spectra = torch.fft.rfftn(u, dim=dims).conj() * torch.fft.rfftn(scattered, dim=dims)
        return torch.fft.irfftn(spectra.sum(others, keepdim=True), [shape[dim] for dim in dims], dims)

    squares = match = turned = y.new_zeros(())
    for states, readings, w in zip(y.unbind(1), window, weights, strict=True):
        u = problem.climate.fields(states)
        real, imaginary = u.chunk(2, 1) if PHASE in names else (u, u)
        even = (real.square() + imaginary.square()).repeat(1, len(u[0]) // len(real[0]), *[1] * len(grid.shape)) / 2
        squares = squares + correlation(even, readings, w) + (w * readings.values.square()).sum()
        match = match + correlation(u, readings, w * readings.values)
        if PHASE in names:
            turned = turned + correlation(torch.cat([-imaginary, real], 1), readings, w * readings.values)
    misfit, best = (squares - 2 * (torch.hypot(match, turned) if PHASE in names else match)).flatten(1).min(1)
    shifts, cells = y.new_zeros(len(y), len(names)), torch.unravel_index(best, match.shape[2:])
    for i in axes:
        shifts[:, names.index(AXES[i])] = cells[i].double() * (grid.length[i] or 0) / grid.shape[i]
    if PHASE in names:
        shifts[:, -1] = torch.atan2(turned, match).flatten(1).gather(1, best[:, None])[:, 0]
    return misfit, shifts
