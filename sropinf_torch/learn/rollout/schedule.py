"""The course of training: one stage per window length, with the best epoch kept and each one recorded."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ...model.verdict import LARGE_ERROR
from .curves import Recorder
from .refine_options import RefineOptions
from .stage import Objective, Stage
from .start import steadiest_start
from .state import Checkpoint, State
from .trainer import train
from .trajectories import RolloutScore, Trajectories
from .whitening import whiten, whiten_features
from .windows import Windows

_GAIN = 0.99  # a loss must fall to this share of the lowest so far to count as progress


@dataclass
class Schedule:
    training: Trajectories
    validation: Trajectories | None
    options: RefineOptions
    record: Recorder
    checkpoint: Checkpoint | None
    progress: Callable[[float, str], None]

    @cached_property
    def lengths(self) -> list[int]:
        longest = max(self.training.data.counts) - 1
        return sorted({min(length, longest) for length in self.options.windows})

    @cached_property
    def before(self) -> list[RolloutScore]:
        return self.scores(self.training.model.weights.detach())

    def scores(self, weights: Tensor) -> list[RolloutScore]:
        """Training, then validation if there is any. The last one judges."""
        return [runs.score(weights) for runs in (self.training, self.validation) if runs is not None]

    def begin(self) -> State:
        own = weights = self.training.model.weights.detach()
        windows = Windows.of(self.training, self.lengths[0])
        failed = int((windows.forecast(own).status != 0).sum())
        if self.before[0] > RolloutScore(0, LARGE_ERROR):
            weights = steadiest_start(windows)
        state = State(weights, weights, restarted=not weights.equal(own), failed_windows=failed)
        self.record(_curves(self.before) | {"failed_windows/training": failed}, 0)
        self._save(state)  # a path that cannot be written fails now, not after an epoch
        return state

    def run(self, state: State) -> None:
        features = whiten_features(self.training)
        for length in self.lengths[state.stage :]:
            windows = Windows.of(self.training, length)
            validation = None if self.validation is None else Windows.of(self.validation, length)
            # Short windows with free starts hold too little to fix the weights.
            learn_starts = self.options.learn_starts and length == self.lengths[-1]
            objective = Objective(windows, state.origin, whiten(windows, state.origin, features), learn_starts)
            stage = Stage(objective, validation, state, lambda *epoch: self._end_epoch(state, *epoch))
            train(stage, state.origin.device, self.options.epochs - len(state.losses))

    def _end_epoch(self, state: State, weights: Tensor, metrics: dict[str, float], stalled: bool) -> bool:
        """Returns whether the stage is over."""
        scores, length, options = self.scores(weights), self.lengths[state.stage], self.options
        if state.best_scores is None or self._rank(scores) < self._rank([RolloutScore(*s) for s in state.best_scores]):
            state.best, state.best_scores = weights, [list(score) for score in scores]
        state.epochs += 1
        state.failed_windows = max(state.failed_windows, int(metrics["failed_windows/training"]))
        state.losses.append(metrics.get("loss/validation", metrics["loss/training"]))
        if over := stalled or len(state.losses) == options.epochs or _is_stale(state.losses, options.patience):
            state.next_stage(weights)
        self.record(metrics | _curves(scores) | {"window/length": length}, state.epochs)
        self._save(state)
        error = "forecast fails" if scores[-1].failures else f"error {scores[-1].error:.2%}"
        judge = "validation" if self.validation else "training"
        self.progress(
            (state.stage + len(state.losses) / options.epochs) / len(self.lengths),
            f"epoch {state.epochs}, windows of {length}: {judge} {error}",
        )
        return over

    def _rank(self, scores: list[RolloutScore]) -> tuple[bool, int, float]:
        """Of the epochs that beat the model, prefer those that fail least, on the training data too."""
        return scores[-1] >= self.before[-1], sum(score.failures for score in scores), scores[-1].error

    def _save(self, state: State) -> None:
        if self.checkpoint is not None:
            self.checkpoint.write(state)


def _is_stale(losses: list[float], patience: int) -> bool:
    return len(losses) > patience and min(losses[-patience:]) >= _GAIN * min(losses[:-patience])


def _curves(scores: list[RolloutScore]) -> dict[str, float]:
    metrics: dict[str, float] = {}
    for name, score in zip(("training", "validation"), scores, strict=False):
        metrics[f"failed_forecasts/{name}"] = score.failures
        if not score.failures:
            metrics[f"error/{name}"] = score.error
    return metrics
