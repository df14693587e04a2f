"""The PyTorch back end of Tsitouras's explicit method. `compiled/explicit.py` is the same algorithm."""

import math

import torch
from torch import Tensor

from . import tsitouras as rk
from .batch import Attempt, Batch, norm
from .solution import Status, left_to_radau
from .step_control import StepControl
from .system import System


class Explicit(Batch):
    """For the method auto, `radau_move` is `typical_radau_move`, and members that prove stiff stall. Else it is 0."""

    DENSE, STAGES = rk.DENSE, rk.A

    def __init__(
        self, system: System, y0: Tensor, t: Tensor, control: StepControl, record: bool, radau_move: float
    ) -> None:
        super().__init__(system, y0, t, control, record)
        self.nodes, self.measures = y0.new_tensor(rk.NODES[:, None]), y0.new_tensor(rk.MEASURES)
        self.rows = [y0.new_tensor(rk.A[stage, :stage]) for stage in range(1, rk.STAGES)]
        self.radau_move, self.m.last_error, self.m.stiff = radau_move, torch.ones_like(self.m.h), self.m.steps

    def attempt(self) -> Attempt:
        m, h = self.m, self.m.h
        times = torch.addcmul(m.origin + m.t, h, self.nodes).unbind(1)
        z = m.y.new_empty(rk.STAGES, *m.y.shape)  # h times the slopes
        flat = z.flatten(1)
        torch.mul(h, m.f, out=z[0])
        for stage, row in enumerate(self.rows, 1):
            y = torch.addmv(m.y.flatten(), flat[:stage].T, row).view(m.y.shape)
            f = self._rhs(times[stage], y)
            torch.mul(h, f, out=z[stage])
        scale = self._tolerance(torch.maximum(m.y.abs(), y.abs()))
        error, move, gap, slope_gap = norm((self.measures @ flat).view(-1, *y.shape) / scale)
        factor = self._steadied(rk.SAFETY * m.last_error**rk.MEMORY / error.nan_to_num(nan=math.inf) ** rk.GAIN)
        factor = torch.where(m.rejected, factor.clamp(max=1.0), factor).clamp(rk.MIN_FACTOR, rk.MAX_FACTOR)
        attempt = self._conclude(m.running, m.running & (error <= 1), y, f, z[:, :, 0].transpose(0, 1), h * factor)
        m.last_error = torch.where(attempt.accepted, error.clamp(min=rk.LEAST_ERROR), m.last_error)
        if self.radau_move:
            equal = rk.COST * h  # the step at which Radau would cost the same
            pays = (move < self.radau_move / rk.COST) & (equal < self.control.max_step)
            pays &= (equal * m.steps < m.end - m.t) & (slope_gap > rk.HELD * gap)
            stiff = torch.where(pays, m.stiff + 1, m.stiff - 1).clamp(min=0)
            m.stiff = torch.where(attempt.accepted, stiff, m.stiff)
            stopped = m.stiff >= rk.PATIENCE
            m.status, m.running = m.status.masked_fill(stopped, Status.STALLED), m.running & ~stopped
        return attempt

    def _outcome(self) -> tuple[Tensor, Tensor]:
        if self.radau_move:
            return self.m.status, self.m.steps.masked_fill(left_to_radau(self.m.status), 0)
        return super()._outcome()
