"""A candidate that is fitted to all the data, and how it forecasts that."""

import copy
from functools import cached_property

import torch

from ...errors import collecting_warnings
from ...rom.features import Penalty
from ...rom.model import ReducedModel
from ..regress.infer import infer
from .candidates import Candidate
from .validation import escape_time, rollout_errors, tolerance_for


class Fitted:
    """The warnings of its regression are kept in `notices`, since most candidates are never shown to the user."""

    def __init__(self, candidate: Candidate, rank: int | float, penalty: Penalty, delta: float) -> None:
        self.candidate, self.penalty, self.delta = candidate, penalty, delta
        self.aligned, self.features = candidate.aligned, candidate.features
        with collecting_warnings(silent=True) as self.notices:
            self.inferred = infer(self.aligned, rank, self.features, penalty, candidate.smoothing)
        self.samples, self.weights = self.inferred.samples, self.inferred.weights

    @cached_property
    def model(self) -> ReducedModel:
        """Its modes are fields, so only the chosen candidate makes one."""
        model = ReducedModel(self.samples.basis, self.features, self.weights, self.delta)
        model.penalty = self.penalty
        return model

    @cached_property
    def errors(self) -> list[float]:
        """The errors of its forecasts of the user's own training data."""
        rtol, split = tolerance_for(self.samples.projection_error), self.candidate.data.whole
        return rollout_errors(self.samples, self.features, self.weights[None], self.delta, split, rtol)[0].tolist()

    @property
    def error(self) -> float:
        return sum(self.errors) / len(self.errors)

    @cached_property
    def escape(self) -> float | None:
        return escape_time(self.samples, self.features, self.weights, self.delta)

    def with_naive_speed(self) -> "Fitted":
        """Take g as the template's share of the shape's velocity, once that is in the modes (equation 25)."""
        samples, naive = self.samples, copy.copy(self)
        shares = samples.modes @ samples.aligned.span.project(samples.template.tangents()).T
        shape = self.weights[..., : samples.rank]
        naive.weights = torch.cat([shape, shape @ shares], -1)
        for stale in ("model", "errors", "escape"):
            vars(naive).pop(stale, None)
        return naive
