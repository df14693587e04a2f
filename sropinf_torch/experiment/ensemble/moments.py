"""An ensemble's mean and spread, gathered a chunk at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ...tensors import Device


@dataclass(frozen=True)
class Moments:
    """Squares are summed about each part's own mean, so a small spread survives beside a large mean."""

    count: Tensor  # (time, 1, ...): the members that count at each time
    centre: Tensor  # (time, [field,] *space): their mean, and 0 where there are none
    squares: Tensor  # the sum of |u - centre|^2

    @classmethod
    def of(cls, u: Tensor, wanted: Tensor) -> "Moments":
        """Take the moments of fields (member, time, ...), where they are `wanted` (member, time) and finite."""
        counts = (wanted & u.flatten(2).sum(2).isfinite()).reshape(*wanted.shape, *[1] * (u.ndim - 2))
        count, is_whole = counts.sum(0, dtype=torch.float64), bool(counts.all())
        centre = (u if is_whole else torch.where(counts, u, 0)).sum(0) / count.clamp(min=1)
        away = u - centre if is_whole else torch.where(counts, u - centre, 0)
        return cls(count, centre, (away.abs() if away.is_complex() else away).square_().sum(0))

    @classmethod
    def joined(cls, stretches: Sequence["Moments"], times: int) -> "Moments":
        """Join stretches of time, and pad the result to `times`."""
        parts = (torch.cat([getattr(part, field.name) for part in stretches]) for field in fields(cls))
        return cls(*(torch.cat([part, part.new_zeros(times - len(part), *part.shape[1:])]) for part in parts))

    def __add__(self, other: "Moments") -> "Moments":
        """The pairwise update of Chan, Golub and LeVeque."""
        count, step = self.count + other.count, other.centre - self.centre
        share = other.count / count.clamp(min=1)
        squares = self.squares + other.squares + step.abs().square() * (self.count * share)
        return Moments(count, self.centre + step * share, squares)

    def to(self, device: Device) -> "Moments":
        return Moments(self.count.to(device), self.centre.to(device), self.squares.to(device))

    @property
    def mean(self) -> Tensor:
        return self.centre.masked_fill(self.count == 0, math.nan)

    @property
    def spread(self) -> Tensor:
        """The root mean square distance from the mean."""
        return (self.squares / self.count).sqrt()
