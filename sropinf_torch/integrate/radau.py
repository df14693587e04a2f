"""The PyTorch back end of Radau IIA. `compiled/radau.py` is the same algorithm for one member.

An attempt makes three Newton iterations and judges them afterwards, so that the host need not ask when to
stop. A member that needs more goes on in the next attempt, while the others take their next steps.
"""

import math

import numpy as np
import torch
from torch import Tensor

from . import tableau as rk
from .batch import Attempt, Batch, norm
from .step_control import StepControl
from .system import System


def _mixture() -> np.ndarray:
    """Return the (3, 9) matrix that makes a Newton correction of the residuals times each of `m.inverses`."""
    (real, re, im), (to_real, to_re, to_im) = rk.SPLIT, rk.JOIN.T[..., None]
    return np.stack([to_real * real, to_re * re + to_im * im, to_im * re - to_re * im], 2).reshape(3, 9)


class Radau(Batch):
    DENSE, STAGES = rk.DENSE, np.eye(3)

    def __init__(self, system: System, y0: Tensor, t: Tensor, control: StepControl, record: bool) -> None:
        super().__init__(system, y0, t, control, record)
        ends = np.stack([rk.ERROR, rk.A_INVERSE[2]])  # times Z / h: the error less f, and the slope at the end
        self.nodes, self.a_inverse, self.ends, self.mixture, self.counts = (
            y0.new_tensor(x) for x in (rk.NODES[:, None], rk.A_INVERSE, ends, _mixture(), [1, 2, 3])
        )
        m, (count, size) = self.m, y0.shape
        eye = torch.eye(size, dtype=y0.dtype, device=y0.device)
        self.diagonals = -rk.GAMMA * eye, -rk.MU * eye
        # Of the last accepted step: its size, that at which it would have just met the tolerance, and its cubic.
        m.last_h, m.last_ideal, m.last_cubic = m.end, m.t, y0.new_zeros(count, 3, size)
        # Newton's progress on this step: its iterate, how many more it may make, and its last correction.
        m.z, m.spare, m.correction = m.last_cubic, m.t + rk.MAX_NEWTON, m.t + math.inf
        m.fresh = m.stale = m.running  # whether this step gets a Jacobian of its own, and has yet to get it
        # The transposed inverses of J - GAMMA / h and, in two parts, of J - MU / h. As with the compiled back end,
        # their rounding only affects how fast Newton converges.
        m.inverses = y0.new_zeros(count, size, 3 * size)

    def _synchronise(self) -> int:
        """Renew the inverses that the next attempt needs, and return how many members are running."""
        m = self.m
        running, stale = torch.cat([m.running, m.stale], 1).sum((0, 2)).tolist()
        if stale:
            rows = m.stale.flatten().argsort(descending=True, stable=True)[:stale]
            middle = torch.add(m.origin + m.t, m.h, alpha=rk.NODES[1])[:, 0]
            jacobian, h = self.system.jacobian(middle, m.y + m.z[:, 1:2]).detach()[rows, 0].mT, m.h[rows]
            real, pair = (torch.linalg.inv_ex(torch.addcdiv(jacobian, x, h)).inverse for x in self.diagonals)
            m.inverses[rows] = torch.cat([real, pair.real, pair.imag], 2)
        return running

    def attempt(self) -> Attempt:
        m, h, before = self.m, self.m.h, self.m.y.abs()
        z, stopped, converged, spare, rate = self._newton(self._tolerance(before))
        judged = stopped & m.running
        y, (difference, f) = m.y + z[:, 2:], torch.bmm(self.ends / h, z).split(1, 1)
        estimate = torch.bmm(m.f + difference, m.inverses)[..., : y.shape[2]]
        error = norm(estimate / self._tolerance(torch.maximum(before, y.abs())))
        good = judged & converged & (error <= 1)  # False for NaN
        ideal = h * error.nan_to_num(nan=math.inf).clamp(min=1e-10) ** -0.25
        factor = self._steadied(self._step_factor(ideal, spare, good))
        keep = good & (rate < rk.SLOW_NEWTON) & (factor > rk.KEEP_LOW) & (factor < rk.KEEP_HIGH)
        # Where Newton failed, renew an old Jacobian before giving up the step size.
        retry = torch.addcmul(h, h, stopped & m.fresh, value=-0.5)
        proposed = torch.where(converged, h * factor.masked_fill(keep, 1.0), retry)
        attempt = self._conclude(judged, good, y, f, z, proposed)

        m.last_h = torch.where(good, h, m.last_h)
        m.last_ideal = torch.where(good, torch.minimum(ideal, 1e-2**-0.25 * h), m.last_ideal)
        m.last_cubic = torch.where(good, self.dense @ z, m.last_cubic)
        m.stale = stopped & m.running & (m.h != h * keep)
        m.fresh = torch.where(stopped, m.stale, m.fresh)
        # Newton starts a step from the last step's cubic.
        s = torch.addcmul(self.counts[0], self.nodes, m.h / m.last_h)
        m.z = torch.where(stopped, torch.bmm(s**self.counts - 1, m.last_cubic), m.z)
        return attempt

    def _newton(self, scale: Tensor) -> tuple[Tensor, ...]:
        """Return the increments, whether the iteration ended, whether it converged, its spare rounds and rate."""
        m, tolerance = self.m, math.sqrt(3) * rk.NEWTON_TOLERANCE  # the norm is over three stages
        times, coupling = torch.addcmul(m.origin + m.t, m.h, self.nodes)[..., 0], self.a_inverse / m.h
        mixture, iterates, changes = self.mixture.expand(len(times), -1, -1), [], []
        for _ in range(3):
            residual = torch.baddbmm(self._rhs(times, m.y + m.z), coupling, m.z, alpha=-1)
            changes.append(torch.bmm(mixture, torch.bmm(residual, m.inverses).view(len(times), 9, -1)))
            m.z = m.z - changes[-1]
            iterates.append(m.z)
        size = norm(torch.stack(changes, 1) / scale[:, None], (2, 3))[..., 0]  # (member, iteration, 1)
        rate, spare = size / torch.cat([m.correction, size[:, :-1]], 1), m.spare - self.counts[:, None]
        # The error left is size rate / (1 - rate). A step's first iteration has no rate, and shows 0.
        left, allowed = size * rate, torch.rsub(rate, tolerance, alpha=tolerance)
        done = (size < 0.1 * tolerance) | ((left < allowed) & (rate > 0))
        hopeful = left * rate**spare < allowed
        stopped, first = (done >= hopeful).max(1, keepdim=True)
        m.spare = spare[:, -1:].masked_fill(stopped, rk.MAX_NEWTON)
        m.correction = size[:, -1:].masked_fill(stopped, math.inf)
        z = torch.stack(iterates, 1).gather(1, first[..., None].expand(-1, -1, *m.z.shape[1:]))[:, 0]
        return z, stopped, done.gather(1, first), spare.gather(1, first), rate.gather(1, first)

    def _step_factor(self, ideal: Tensor, spare: Tensor, good: Tensor) -> Tensor:
        m, most = self.m, rk.SAFETY * (2 * rk.MAX_NEWTON + 1)
        ideal = torch.where(good, ideal * (ideal / m.last_ideal).clamp(max=1.0), ideal)  # Gustafsson's prediction
        factor = ideal / m.h / torch.rsub(spare, 3 * rk.MAX_NEWTON / most, alpha=1 / most)
        return torch.where(m.rejected, factor.clamp(max=1.0), factor).clamp(rk.MIN_FACTOR, rk.MAX_FACTOR)
