"""Where the fields of `Snapshots` live: in memory, in a file, or in parts of other stores."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor


class Store(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """Of one snapshot: ([field,] *space), already on the grid."""

    @property
    def is_complex(self) -> bool: ...

    @property
    def has_rates(self) -> bool: ...

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        """(time, *shape) as float64 or complex128, for rising indices into that run. NaN only on the grid's mask.

        It may be the store's own memory, so callers leave it as it is. A bad value raises `InputError` with its place.
        """


@dataclass(frozen=True)
class Memory:
    u: Tensor  # (trajectory, time, *shape), padded with NaN
    dudt: Tensor | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.u.shape[2:])

    @property
    def is_complex(self) -> bool:
        return self.u.is_complex()

    @property
    def has_rates(self) -> bool:
        return self.dudt is not None

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        values = self.dudt if rates else self.u
        assert values is not None
        if len(times) and times[-1] - times[0] == len(times) - 1:
            return values[run, times[0] : times[-1] + 1]
        return values[run, torch.as_tensor(times, device=values.device)]


@dataclass(frozen=True)
class Selection:
    """Runs that are each some times of a run of another store."""

    runs: list[tuple[Store, int, np.ndarray]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.runs[0][0].shape

    @property
    def is_complex(self) -> bool:
        return self.runs[0][0].is_complex

    @property
    def has_rates(self) -> bool:
        return self.runs[0][0].has_rates

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        store, source, kept = self.runs[run]
        return store.read(source, kept[times], rates)
