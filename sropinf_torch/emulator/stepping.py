"""An emulator's states, and how a batch of them advances to any times.

A state holds the coordinates at its own time, those at the last few even times, how far past the latest of those it
is in steps, and how many of them are known. Between even times the coordinates are interpolated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..autodiff import is_differentiated
from ..integrate.solution import Solution, Status
from ..tensors import to_numpy
from .lattice import NODES, lagrange
from .recurrence import Past, Recurrence, energy

_BOUND = 1e6  # A member that reaches this many times the size of the training data has diverged.
_SNAP = 1e-7  # in steps; a time this near to an even one needs no interpolation


def lags_for(memory: int) -> int:
    """Return how many even times a state holds: enough for the memory, and for half of an interpolation."""
    return max(memory, NODES // 2)


class State(NamedTuple):
    current: Tensor  # (..., wave, mode)
    history: Tensor  # (..., lag, wave, mode), the latest first
    phase: Tensor  # (...)
    known: Tensor  # (...)

    def packed(self) -> Tensor:
        parts = (self.current.flatten(-2), self.history.flatten(-3))
        reals = (torch.view_as_real(z).flatten(-2) if z.is_complex() else z for z in parts)
        return torch.cat([*reals, self.phase[..., None], self.known[..., None]], -1)


@dataclass(frozen=True)
class Stepper:
    """A recurrence with its weights.

    Attributes:
        weights: for each stage, (wave, regressor, mode).
        starter: the same for a memory of 1, which serves while too few snapshots are known.
        grows: whether the starter's own steps then count as known. A long memory may amplify their errors.
    """

    recurrence: Recurrence
    weights: list[Tensor]
    starter: list[Tensor]
    grows: bool

    @property
    def lags(self) -> int:
        return lags_for(self.recurrence.memory)

    @property
    def snapshot_size(self) -> int:
        return math.prod(self.recurrence.basis.shape) * (1 + bool(self.recurrence.basis.dims))

    def snapshots(self, values: Tensor) -> Tensor:
        """Turn the real values (..., value) of whole snapshots into coordinates (..., snapshot, wave, mode)."""
        basis = self.recurrence.basis
        z = torch.complex(values[..., ::2], values[..., 1::2]) if basis.dims else values
        return z.unflatten(-1, (-1, *basis.shape))

    def unpacked(self, y: Tensor) -> State:
        z = self.snapshots(y[..., :-2])
        return State(z[..., 0, :, :], z[..., 1:, :, :], y[..., -2], y[..., -1])

    def past(self, history: Tensor) -> Past:
        return self.recurrence.past(history[:, : self.recurrence.memory].permute(1, 2, 0, 3).unbind())

    def step(self, past: Past, count: np.ndarray, theta: Tensor) -> Tensor:
        """Return the next snapshot (wave, member, mode) of members with so many known ones."""
        if not (is_short := count < self.recurrence.memory).any():
            return self.recurrence.step(past, self.weights, theta)
        z = self.recurrence.step(self._latest(past), self.starter, theta)
        if is_short.all():
            return z
        return torch.where(
            torch.as_tensor(is_short, device=z.device)[:, None], z, self.recurrence.step(past, self.weights, theta)
        )

    def filled(self, z: Tensor, is_known: np.ndarray, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the history and its count after snapshots (member, time, wave, mode), with steps for the lost ones.

        `theta` is (member, time - 1, term), for the step to each.
        """
        history, count = z.new_zeros(len(z), self.lags, *z.shape[2:]), np.zeros(len(z), int)
        for time, known in enumerate(is_known.T):
            latest = z[:, time]
            if (~known & (count > 0)).any():
                guess = self.step(self.past(history), count, theta[:, time - 1]).transpose(0, 1)
                latest = torch.where(torch.as_tensor(known, device=z.device)[:, None, None], latest, guess)
            history, count = torch.cat([latest[:, None], history[:, :-1]], 1), count + (known | (count > 0))
        return history, theta.new_tensor(count.clip(max=self.lags))

    def advance(
        self, y0: Tensor, t: Tensor, time_step: float, terms: Callable[[Tensor], Tensor], max_steps: int
    ) -> Solution:
        """`terms` maps even times (member, 1 + step) to the terms (member, step, term) of the steps between them."""
        times, device = t.expand(len(y0), -1), y0.device
        sound = y0.isfinite().all(1)
        start = self.unpacked(torch.where(sound[:, None], y0, 0.0))
        phase, count = to_numpy(start.phase).clip(min=0), to_numpy(start.known).round().clip(1, self.lags).astype(int)
        place = phase[:, None] + to_numpy(times - times[:, :1]) / time_step
        place = np.where(abs(place - place.round()) < _SNAP * (1 + place), place.round(), place)
        latest = np.floor(place.clip(max=max_steps + 1)).astype(int)
        is_even = (place == latest) | (latest > max_steps)
        nodes = np.maximum(latest + 1 - NODES // 2, 1 - count[:, None])[..., None] + np.arange(NODES)
        shares = np.where(is_even[..., None], np.eye(NODES)[0], lagrange(nodes - place[..., None]))
        nodes = np.where(is_even[..., None], latest[..., None], nodes)
        lagged, needed = latest[..., None] - np.arange(self.lags), nodes.max(-1)
        kept = np.union1d(nodes.clip(max=max_steps), lagged.clip(max=max_steps))
        growth = (self.grows | (count >= self.recurrence.memory)).astype(int)

        even_times = times[:, :1] + time_step * (
            times.new_tensor(np.arange(kept[-1] + 1)) - start.phase.detach()[:, None]
        )
        z, steps = self._run(start.history, count, growth, sound, terms(even_times), kept)
        members = torch.arange(len(y0), device=device)[:, None, None]

        def at(indices: np.ndarray) -> Tensor:
            return z[members, torch.as_tensor(np.searchsorted(kept, indices.clip(max=max_steps)), device=device)]

        history = at(lagged)
        current = history[:, :, 0] if is_even.all() else (at(nodes) * y0.new_tensor(shares)[..., None, None]).sum(2)
        counts = np.minimum(count[:, None] + growth[:, None] * latest, self.lags)
        y = State(current, history, y0.new_tensor(place - latest), y0.new_tensor(counts)).packed()
        reached = sound[:, None] & (torch.as_tensor(needed, device=device) <= steps[:, None])
        y[~reached] = math.nan
        is_start = times == times[:, :1]
        y[is_start] = y0[is_start.nonzero()[:, 0]]
        failed = ~sound | (~reached[:, -1] & (times[:, -1] > times[:, 0]))
        status = torch.where(steps == max_steps, Status.OUT_OF_STEPS, torch.full_like(steps, Status.DIVERGED)) * failed
        stopped = even_times.gather(1, steps[:, None])[:, 0].clamp(times[:, 0], times[:, -1])
        steps = steps.minimum(torch.as_tensor(needed[:, -1], device=device))
        return Solution(t, y, status, torch.where(failed, stopped, math.nan), steps)

    def _run(
        self, history: Tensor, count: np.ndarray, growth: np.ndarray, sound: Tensor, theta: Tensor, kept: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Return the snapshots (member, kept, wave, mode) after so many steps, and each member's sound steps."""
        found = [history[:, -index] for index in kept[kept <= 0].tolist()]
        past, wanted, steps = self.past(history), set(kept.tolist()), torch.zeros_like(sound, dtype=torch.long)
        # A member that diverges must be stopped at once if it is not to spoil the others' derivatives.
        most = 1 if is_differentiated(history, theta, *self.weights) else self.recurrence.stretch(past)
        done, theta = 0, theta.transpose(0, 1)
        while done < len(theta):
            z = self._stretch(past, count + growth * done, growth, theta[done : done + most])
            is_sound = sound & (energy(z.detach()) <= _BOUND**2).cumprod(0).bool()
            z, sound, steps = torch.where(is_sound[:, None, :, None], z, 0), is_sound[-1], steps + is_sound.sum(0)
            found += z[[index for index in range(len(z)) if done + index + 1 in wanted]].transpose(1, 2).unbind()
            past, done = self.recurrence.after(past, z), done + len(z)
        return torch.stack(found, 1), steps

    def _stretch(self, past: Past, count: np.ndarray, growth: np.ndarray, theta: Tensor) -> Tensor:
        """Return what `Recurrence.run` does, but for only one step unless all members keep to the same weights."""
        is_short = count < self.recurrence.memory
        if not is_short.any():
            return self.recurrence.run(past, self.weights, theta)
        if is_short.all() and not growth.any():
            return replace(self.recurrence, memory=1).run(self._latest(past), self.starter, theta)
        return self.step(past, count, theta[0])[None]

    def _latest(self, past: Past) -> Past:
        return Past(*(part[..., : part.shape[-1] // self.recurrence.memory] for part in past))
