"""Where the fields of `Snapshots` live: in memory, in a file, or in parts of other stores."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..tensors import to_numpy
from .kriging import Kriging


class Store(Protocol):
    shape: tuple[int, ...]  # of one snapshot, as ([field,] *space), already on the grid
    is_complex: bool
    has_rates: bool

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        """Return (time, *shape) in double precision, for rising indices into a run, with NaN only on the grid's mask.

        It may be the store's own memory, so callers leave it as it is. A bad value raises `InputError` with its place.
        Only a store that `Filled` wraps has NaN in its gaps too.
        """


class Memory:
    """Fields in tensors of shape (trajectory, time, *shape), where NaN pads the shorter trajectories."""

    def __init__(self, u: Tensor, dudt: Tensor | None) -> None:
        self.u, self.dudt = u, dudt
        self.shape, self.is_complex, self.has_rates = tuple(u.shape[2:]), u.is_complex(), dudt is not None

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        values = self.dudt if rates else self.u
        assert values is not None
        if len(times) and times[-1] - times[0] == len(times) - 1:
            return values[run, times[0] : times[-1] + 1]
        return values[run, torch.as_tensor(times, device=values.device)]


class Selection:
    """Runs that each take some times of a run in another store."""

    def __init__(self, runs: list[tuple[Store, int, np.ndarray]]) -> None:
        self.runs, first = runs, runs[0][0]
        self.shape, self.is_complex, self.has_rates = first.shape, first.is_complex, first.has_rates

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        store, source, kept = self.runs[run]
        return store.read(source, kept[times], rates)


class Filled:
    """Another store, with an estimate in place of each NaN outside the grid's mask."""

    def __init__(self, store: Store, kriging: Kriging) -> None:
        self.store, self.kriging = store, kriging
        self.shape, self.is_complex, self.has_rates = store.shape, store.is_complex, store.has_rates

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        u = self.store.read(run, times, rates)
        return torch.from_numpy(self.kriging.filled(to_numpy(u))[0]).to(u.device)
