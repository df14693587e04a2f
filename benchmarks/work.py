"""The work that every contender does: a config's model, on its test trajectories."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

import sropinf_torch as sr
from sropinf_torch.experiment.config.schema import Config
from sropinf_torch.experiment.config.settings import load_config
from sropinf_torch.experiment.run.cache import Cache
from sropinf_torch.experiment.run.simulation import make_pde, simulate_splits
from sropinf_torch.experiment.show.screen import Screen

from .process import ROOT

RTOL, ATOL = 1e-3, 1e-6


@dataclass(frozen=True)
class Experiment:
    config: Config
    pde: sr.PDE
    train: sr.Snapshots
    tests: list[sr.Snapshots]
    model: sr.ReducedModel


@cache
def experiment(name: str) -> Experiment:
    """A shipped config, with its data from the package's cache."""
    config = load_config([str(ROOT / "configs" / f"{name}.yaml")], {})
    pde = make_pde(config.simulation, torch.device("cpu"))
    splits = simulate_splits(pde, config.simulation, Cache(), Screen(quiet=True))
    train = splits.pop("train")
    model = sr.fit(train, config.model.rank, config.model.penalty, template=config.model.template)
    return Experiment(config, pde, train, list(splits.values()), model)


@dataclass(frozen=True)
class Work:
    model: sr.ReducedModel
    t: Tensor
    truth: Tensor  # (member, time, point), from the full-order solver
    y0: Tensor

    @classmethod
    def of(cls, model: sr.ReducedModel, splits: list[sr.Snapshots]) -> "Work":
        truth = torch.cat([split.u for split in splits])
        return cls(model, splits[0].t, truth, model.encode(truth[:, 0]))

    def __len__(self) -> int:
        return len(self.y0)

    def spread(self, count: int | None) -> list[int]:
        """Members from the whole range, since the later ones are perturbed more. None gives all."""
        count = min(count or len(self), len(self))
        return [(2 * i + 1) * len(self) // (2 * count) for i in range(count)]

    def subset(self, count: int | None) -> "Work":
        members = self.spread(count)
        return replace(self, truth=self.truth[members], y0=self.y0[members])

    def solve(self, rtol: float = RTOL, atol: float = ATOL, method: str = "radau", backend: str = "numba") -> Tensor:
        return self.model.integrate(self.y0, self.t, rtol=rtol, atol=atol, method=method, backend=backend).y

    def distances(self, y: Tensor | np.ndarray, fields: Tensor) -> np.ndarray:
        """Each member's relative error in the field, so that shape and shift both count. NaN if it failed."""
        return sr.relative_error(self.model.decode(y), fields).numpy()


def resample(u: Tensor, points: int) -> Tensor:
    """Periodic fields on another grid, by cutting or padding their spectra."""
    return torch.fft.irfft(torch.fft.rfft(u, norm="forward"), points, norm="forward")
