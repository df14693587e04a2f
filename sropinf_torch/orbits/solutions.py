"""From closed loops to distinct solutions: their least periods, their copies, and their descriptions."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..errors import Notice, collecting_warnings
from ..space.symmetry import PHASE, symmetries_of
from .flow import Flow
from .guesses import STILL, Guess, Record, is_near
from .orbit import Orbit
from .shooting import MARGINAL, SEARCH, Loop
from .stability import exponents, neutral_directions

_SNAPSHOTS = 128  # intervals in a period
_MOST_REPEATS = 64
_RETURNED = 5e-3  # of its excursion: a loop that comes this near its start repeats from there on
_SAME = 2e-3  # the relative difference in period, spectrum and speed within which two solutions are one
_MULTIPLE = 0.02  # how near a guess's period must be to a multiple of a known one, relative to itself
_AT_REST = 1e-5  # radians: a smaller shift in a period, or in the flow's time scale, counts as none


def simplified(flow: Flow, loop: Loop) -> Loop | None:
    """Return the steady state that a loop stays at, or the shorter loop that it repeats, or else None."""
    if loop.is_steady:
        return None
    x = loop.nodes[:1]
    if flow.deformation(x).norm() * loop.period < STILL * flow.scale:
        return Loop.steady(flow, x[0])
    repeats = torch.arange(_MOST_REPEATS, 1, -1, dtype=x.dtype, device=x.device)
    later = flow.run(x, torch.cat([x.new_zeros(1), loop.period / repeats]), SEARCH.rtol)[0, 1:, : flow.size]
    shifts = flow.align(x.expand_as(later), later)
    gaps = (flow.move(x.expand_as(later), shifts) - later).norm(dim=1)
    closes = gaps < _RETURNED * gaps.nan_to_num().max()
    closes &= gaps < _RETURNED * flow.deformation(x).norm() * loop.period / repeats  # or it has only been slow to leave
    if not bool(closes.any()):
        return None
    count = int(repeats[first := int(closes.int().argmax())])
    shorter = Loop(x, loop.period / count, shifts[first], False)
    return replace(shorter, nodes=shorter.trajectory(flow, -(-len(loop.nodes) // count), SEARCH.rtol)[:-1, : flow.size])


@dataclass(frozen=True)
class Solution:
    """A closed loop, with what tells it from others.

    Attributes:
        states: (time, state) over its period, with both ends.
        signature: the time means of the fields' means and of their power by wavenumber. No shift, turn of the phase or
            mirror image changes the power.
        drift: (invariance,), the mean speed of the frame that follows it.
        notices: the model's warnings about a forecast along it.
    """

    flow: Flow
    loop: Loop
    states: Tensor
    invariants: Tensor
    signature: Tensor
    drift: Tensor
    notices: list[Notice]

    @classmethod
    def of(cls, flow: Flow, loop: Loop, rtol: float) -> Self:
        model = flow.model
        with collecting_warnings(silent=True) as notices:
            states = loop.trajectory(flow, 1 if loop.is_steady else _SNAPSHOTS, rtol, check_range=True)
        x = states[:-1, : flow.size]
        drift = flow.speeds(x).mean(0)
        # The model's own shifts are known exactly, however briefly their speed peaks.
        drift[[model.invariances.index(name) for name in model.symmetries]] = states[-1, flow.size :] / loop.period
        return cls(flow, loop, states, flow.invariants(x), _signature(flow, x), drift, notices)

    @property
    def has_position(self) -> bool:
        """Whether the model's own shifts move it. A flat field lies on the singularity of their equations."""
        model, u = self.flow.model, self.flow.channels(self.loop.nodes[:1])
        slopes = [(a.slope(u) * a.length / (2 * math.pi)) for a in symmetries_of(model.layout.grid, model.symmetries)]
        return all(model.layout.energy(slope).sqrt() > STILL * self.flow.spread for slope in slopes)

    def is_copy_of(self, other: Self) -> bool:
        mine, theirs = self.loop, other.loop
        if mine.is_steady != theirs.is_steady or (self.signature - other.signature).norm() > _SAME:
            return False
        if not mine.is_steady:
            return abs(mine.period / theirs.period - 1) < _SAME
        speeds = [(solution.drift / self.flow.all_radians).norm() * mine.period for solution in (self, other)]
        return bool((speeds[0] - speeds[1]).abs() < _SAME * (1 + speeds[0]))

    def explains(self, guess: Guess) -> bool:
        """Whether the guess would most likely lead here again."""
        if self.loop.is_steady != (guess.period is None):
            return False
        repeats = 1.0 if guess.period is None else guess.period / self.loop.period
        return abs(repeats - round(repeats)) < _MULTIPLE * repeats and is_near(self.flow, guess, self.invariants)

    def orbit(self, record: Record | None, count: int) -> Orbit:
        flow, loop, model = self.flow, self.loop, self.flow.model
        shift, speed = self._motion()
        turns = ((speed if loop.is_steady else shift / loop.period) / self.flow.all_radians).abs() * loop.period
        moving = {name for name, turn in zip(model.invariances, turns.tolist(), strict=True) if turn > _AT_REST}
        if loop.is_steady:
            kind = "equilibrium" if not moving else "rotating wave" if moving == {PHASE} else "travelling wave"
            duration = loop.period * (math.pi / 2 / float(turns.max()) if moving else 1)  # a quarter of the domain
            t = torch.linspace(0, duration, _SNAPSHOTS // 4 + 1, dtype=speed.dtype, device=speed.device)
            states = model.move(self.states[:1].expand(len(t), -1), t[:, None] * speed)
        else:
            kind, states = "relative periodic orbit" if moving else "periodic orbit", self.states
            t = torch.linspace(0, loop.period, len(states), dtype=speed.dtype, device=speed.device)
        neutral, directions = neutral_directions(flow, loop)
        values, is_complete = exponents(flow, loop, directions, count)
        growth = float(values[0].real) * loop.period if len(values) else -math.inf
        stability = "stable" if growth < -MARGINAL else "marginal"
        stability = "unstable" if growth > MARGINAL else stability if is_complete else "unknown"
        spacing = 0.0 if loop.is_steady else float(t[1])
        distance = None if record is None else record.distance(self.states[:-1, : flow.size], spacing)
        period, u = None if loop.is_steady else loop.period, model.decode(states)
        return Orbit(
            kind, u, t, period, model.invariances, shift, speed, values, neutral, stability, loop.residual, distance
        )

    def _motion(self) -> tuple[Tensor, Tensor]:
        """Return the shift in a period, within half the domain, and the speed with the whole turns of the drift."""
        flow, loop = self.flow, self.loop
        if loop.is_steady:
            return torch.zeros_like(self.drift), self.drift
        free, covered = (
            dict(zip((a.name for a in flow.free), loop.shift.tolist(), strict=True)),
            self.drift * loop.period,
        )
        shifts, totals = [], []
        for action, drift in zip(flow.symmetries, covered.tolist(), strict=True):
            shifts.append(math.remainder(free.get(action.name, drift), action.period))
            totals.append(drift + math.remainder(shifts[-1] - drift, action.period))
        return covered.new_tensor(shifts), covered.new_tensor(totals) / loop.period


def _signature(flow: Flow, x: Tensor) -> Tensor:
    layout, grid = flow.model.layout, flow.model.layout.grid
    u = flow.channels(x) / flow.spread
    power = torch.fft.fftn(u, dim=tuple(range(2, u.ndim)), norm="forward").abs().square().mean(0).flatten(1)
    power = power.unflatten(0, (-1, len(layout.names))).sum(0)
    lines = [
        torch.fft.fftfreq(len(p), float(p.max() - p.min()) / len(p), dtype=x.dtype, device=x.device) for p in grid.x
    ]
    squares = torch.stack(torch.meshgrid(lines, indexing="ij")).square().sum(0).flatten()
    shells = (squares / squares.max()).round(decimals=12).unique(return_inverse=True)[1]
    amplitudes = torch.zeros_like(power).index_add(1, shells, power).sqrt().flatten()
    return amplitudes if layout.is_complex else torch.cat([amplitudes, u.flatten(2).mean((0, 2))])
