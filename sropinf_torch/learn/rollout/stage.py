"""Training at one window length, as a LightningModule."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from ...integrate.solution import Solution
from .lbfgs import LBFGS
from .state import State
from .whitening import Whitening
from .windows import Windows

STEPS = 10  # of L-BFGS in an epoch


class Objective:
    """The windows' loss as a function of one vector: whitened changes of the weights, then of the starts."""

    def __init__(self, windows: Windows, origin: Tensor, whitening: Whitening, learn_starts: bool) -> None:
        self.windows, self.origin, self.whitening = windows, origin, whitening
        self._directions = whitening.features.shape[-1]
        self.size = (self._directions + learn_starts * len(windows)) * origin.shape[-1]
        self._latest: tuple[Tensor, Solution] | None = None

    def weights(self, x: Tensor) -> Tensor:
        return self.origin + self.whitening.weights(x.view(-1, self.origin.shape[-1])[: self._directions])

    def offsets(self, x: Tensor) -> Tensor:
        rows = x.view(-1, self.origin.shape[-1])[self._directions :]
        return rows @ self.whitening.starts if len(rows) else x.new_zeros(len(self.windows), 1)

    def forecast(self, x: Tensor) -> Solution:
        # The point that a line search accepts is asked for again, by the gradient and by the next search.
        if self._latest is None or not torch.equal(self._latest[0], x):
            self._latest = x, self.windows.forecast(self.weights(x), self.offsets(x))
        return self._latest[1]

    def loss(self, x: Tensor) -> float:
        return float(self.windows.loss(self.forecast(x).y))

    def failures(self, x: Tensor) -> int:
        return int((self.forecast(x).status != 0).sum())

    def gradient(self, x: Tensor) -> Tensor:
        total, traced = torch.zeros_like(x), x.clone().requires_grad_()
        for which, batch in self.windows.batches(self.forecast(x)):
            loss = batch.loss(batch.forecast(self.weights(traced), self.offsets(traced)[which]).y)
            total += torch.autograd.grad(loss, traced)[0]
        return total


class Stage(LightningModule):
    """Each batch is all the windows, because L-BFGS learns the curvature from one fixed loss.

    `on_epoch` takes an epoch's weights, its losses and whether L-BFGS stalled, and says whether to stop.
    """

    def __init__(
        self,
        objective: Objective,
        validation: Windows | None,
        state: State,
        on_epoch: Callable[[Tensor, dict[str, float], bool], bool],
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.objective, self.validation, self.state, self.on_epoch = objective, validation, state, on_epoch
        self.lbfgs = LBFGS(state.origin.new_zeros(objective.size) if state.x is None else state.x, state.memory)

    def configure_optimizers(self) -> None:
        """None of Lightning's: a line search needs losses without their gradients."""

    def train_dataloader(self) -> range:
        return range(STEPS)

    def on_train_epoch_start(self) -> None:
        self.failures = [self.objective.failures(self.lbfgs.x)]

    def training_step(self, *_: Any) -> None:
        if not self.lbfgs.stalled:
            self.lbfgs.step(self.objective.loss, self.objective.gradient)
            self.failures.append(self.objective.failures(self.lbfgs.x))

    def on_train_epoch_end(self) -> None:
        x = self.state.x = self.lbfgs.x
        weights = self.objective.weights(x)
        metrics = {"loss/training": self.objective.loss(x), "failed_windows/training": max(self.failures)}
        if self.validation is not None:
            solution = self.validation.forecast(weights)
            metrics["loss/validation"] = float(self.validation.loss(solution.y))
            metrics["failed_windows/validation"] = float((solution.status != 0).sum())
        self.trainer.should_stop = self.on_epoch(weights, metrics, self.lbfgs.stalled)
