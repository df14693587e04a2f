"""The orthonormal fields in which aligned snapshots have their coordinates, and the symmetry in those coordinates."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from ...rom.template import Template

_SLOPE_VALUES = 2**21  # held at once, unless a quarter of the vectors has more


@dataclass(frozen=True)
class Span:
    template: Template
    vectors: Tensor  # (vector, value): channels times the root of the weights, so that plain sums are inner products

    @cached_property
    def root(self) -> Tensor:
        return self.template.layout.grid.weights.sqrt()

    def lift(self, coordinates: Tensor) -> Tensor:
        """(row, vector) to channels."""
        return self._channels(coordinates @ self.vectors)

    def project(self, u: Tensor) -> Tensor:
        """Channels to (row, vector)."""
        return (u * self.root).flatten(1) @ self.vectors.T

    def test(self, u: Tensor) -> Tensor:
        """(row, vector + shift): inner products with the vectors, then with the template's tangents."""
        weighted = (u * self.root).flatten(1)
        return torch.cat([weighted @ self.vectors.T, weighted @ self._tangents.T], 1)

    @cached_property
    def transport(self) -> Tensor:
        """(shift, vector, vector + shift): `test` of each vector's slopes."""
        if not self.template.shifts:
            return self.vectors.new_zeros(0, len(self.vectors), len(self.vectors))
        return torch.cat([torch.stack([self.test(slope) for slope in self._slopes(p)]) for p in self._parts], 1)

    @cached_property
    def slope_grams(self) -> list[Tensor]:
        """For each pair of shifts, (vector, vector): inner products of the slopes along the one and the other."""
        count, shifts = len(self.vectors), self.template.shifts
        grams = self.vectors.new_zeros(count, shifts, count, shifts)

        def weighted(part: slice) -> Tensor:
            return torch.stack(self._slopes(part), 1).mul_(self.root).flatten(0, 1).flatten(1)

        for index, part in enumerate(self._parts if shifts else ()):
            slopes = weighted(part)
            for other in self._parts[index:]:
                block = (slopes @ (slopes if other == part else weighted(other)).T).unflatten(1, (-1, shifts))
                grams[part, :, other] = block.unflatten(0, (-1, shifts))
                grams[other, :, part] = block.unflatten(0, (-1, shifts)).permute(2, 3, 0, 1)
        return [grams[:, one, :, other] for one, other in product(range(shifts), repeat=2)]

    @cached_property
    def _tangents(self) -> Tensor:
        return (self.template.tangents() * self.root).flatten(1)

    @property
    def _parts(self) -> list[slice]:
        size = max(_SLOPE_VALUES // self.vectors.shape[1], -(-len(self.vectors) // 4))
        return [slice(first, first + size) for first in range(0, len(self.vectors), size)]

    def _slopes(self, part: slice) -> list[Tensor]:
        return self.template.slopes(self._channels(self.vectors[part]))

    def _channels(self, weighted: Tensor) -> Tensor:
        root = self.root.masked_fill(self.root == 0, torch.inf)
        return weighted.unflatten(1, self.template.layout.channel_shape) / root
