"""Forecasts of a batch of spectra, each member with its own time, step and status.

The host chooses the steps, from two numbers per member and field that it waits for once a step. `compiled/` is the
same algorithm for real fields, on the CPU.

A step's error is held to the square root of rtol of its change too, so that a disturbance far below the tolerance still
grows at its true rate.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..autodiff import is_differentiated
from ..errors import InputError
from ..integrate.signal import Signal
from ..integrate.solution import RUNNING, Solution, Status
from ..integrate.step_control import StepControl
from ..integrate.tableau import EPSILON, GROWTH
from ..kernels import numba_works
from ..tensors import to_numpy
from .dynamics import Dynamics, matvec
from .exponential import MAX_FACTOR, MIN_FACTOR, ROUNDING, SAFETY, WORTH, step, tableau

_STATE = np.dtype(
    [
        *((name, np.int64) for name in ("index", "output", "status", "steps", "attempts")),
        *((name, np.float64) for name in ("t", "wanted", "h", "initial_size")),
    ]
)


class _AdaptiveSolver:
    """The adaptive solver. `m` holds the members still being advanced, whose times count from their own first."""

    def __init__(self, dynamics: Dynamics, u0: Tensor, t: Tensor, options: StepControl, is_traced: bool) -> None:
        self.dynamics, self.options, self.device, self.is_traced = dynamics, options, u0.device, is_traced
        t = t.expand(len(u0), -1)
        self.start, self.outputs = to_numpy(t[:, 0]), to_numpy(t - t[:, :1])
        self.rtol, self.atol, self.bound = map(to_numpy, (options.rtol, options.atol, options.bound))
        self.m = m = np.zeros(len(u0), _STATE)
        self.ended = m.copy()
        self.u, self.slope = u0, dynamics.explicit_part(u0, lambda: t[:, 0])
        self.factors: Tensor | None = None
        self.found: list[tuple[np.ndarray, np.ndarray, Tensor]] = []  # members, outputs and their spectra
        size, rate = self._norms(u0, self.slope)
        m["index"], m["initial_size"] = np.arange(len(m)), (size / self.bound).max(1)
        m["status"] = np.where(np.isfinite(size + rate).all(1), RUNNING, Status.DIVERGED)
        pace = self._error(rate, size) * self.rtol.max() + 1e-300
        m["wanted"] = np.minimum(0.3 * self.rtol.max() ** 0.25 / pace, self.outputs[:, -1])
        self._emit(np.ones(len(m), bool))

    def run(self) -> None:
        while True:
            if not (running := self.m["status"] == RUNNING).all():
                self.ended[self.m["index"]] = self.m
                if not running.any():
                    return
                keep = self._tensor(np.flatnonzero(running))
                self.m, self.dynamics = self.m[running], self.dynamics.select(keep)
                self.u, self.slope = self.u[keep], self.slope[keep]
                self.factors = None if self.factors is None else self.factors[:, keep]
            self._attempt()

    def _attempt(self) -> None:
        m = self.m
        target = self.outputs[m["index"], m["output"]]
        left = np.ceil((target - m["t"]) / np.minimum(m["wanted"], self.options.max_step) * (1 - 1e-9))
        factors = self._factors_for((target - m["t"]) / left)
        h = m["h"]

        def clock(part: float) -> Tensor:
            return self._tensor(self.start[m["index"]] + m["t"] + part * h)

        u, slope, last = step(self.dynamics, factors, self.u, self.slope, clock)
        miss = (matvec if self.dynamics.operator.is_coupled else torch.mul)(factors[-1], last - slope)
        size, miss_size, change = self._norms(u, miss, u - self.u)
        whole, missed, changed = (np.linalg.norm(norms / self.atol, axis=1) for norms in (size, miss_size, change))
        of_change = self.rtol.max() ** 0.5 * changed + ROUNDING * whole + 1e-300
        error = np.maximum(self._error(miss_size, size), missed / of_change)
        accept = error <= 1  # False for NaN
        if accept.all():
            self.u, self.slope = u, slope
        else:
            mask = self._tensor(accept).reshape(-1, *[1] * (u.ndim - 1))
            self.u, self.slope = torch.where(mask, u, self.u), torch.where(mask, slope, self.slope)
        factor = np.fmin(np.fmax(SAFETY * (error + 1e-12) ** -0.25, MIN_FACTOR), MAX_FACTOR)
        # A step that an output cut short says little about how long the next may be.
        grown = np.where(h * factor > WORTH * m["wanted"], h * factor, m["wanted"])
        m["wanted"] = np.where(accept, grown, h * factor)
        m["t"] = np.where(accept, np.where(left == 1, target, m["t"] + h), m["t"])
        m["steps"] += accept
        m["attempts"] += 1
        escaped = accept & (size > self.bound).any(1)
        self._emit(accept & (left == 1) & ~escaped)
        if not accept.all() or escaped.any() or m["attempts"].max() >= self.options.max_steps:
            self._judge(accept, escaped)

    def _factors_for(self, h: np.ndarray) -> tuple[Tensor, ...]:
        m = self.m
        stale = np.flatnonzero(np.abs(h - m["h"]) > 1e-11 * h)
        if len(stale):
            m["h"][stale] = h[stale]
            linear, rows = self.dynamics.linear, self._tensor(stale)
            new = tableau(
                linear if len(linear) == 1 else linear[rows], self._tensor(h[stale]), self.dynamics.operator.is_coupled
            )
            if self.factors is None or self.is_traced:
                self.factors = new if self.factors is None else self.factors.index_copy(1, rows, new)
            else:
                self.factors[:, rows] = new
        assert self.factors is not None
        return self.factors.unbind()

    def _judge(self, accept: np.ndarray, escaped: np.ndarray) -> None:
        m = self.m
        stalled = ~accept & (m["wanted"] < self.options.min_step + 64 * EPSILON * self.outputs[m["index"], -1])
        status = np.where(m["attempts"] >= self.options.max_steps, Status.OUT_OF_STEPS, RUNNING)
        if stalled.any():
            (size,) = self._norms(self.u)
            grown = (size / self.bound).max(1) > GROWTH * m["initial_size"]
            status = np.where(stalled, np.where(grown, Status.DIVERGED, Status.STALLED), status)
        m["status"] = np.where(m["status"] == RUNNING, np.where(escaped, Status.DIVERGED, status), m["status"])

    def _emit(self, arrived: np.ndarray) -> None:
        """Keep the members that stand at an output, as often as its time is repeated."""
        m = self.m
        while len(rows := np.flatnonzero(arrived)):
            spectra = self.u if len(rows) == len(m) else self.u[self._tensor(rows)]
            self.found.append((m["index"][rows], m["output"][rows], spectra))
            m["output"][rows] += 1
            over = m["output"] == self.outputs.shape[1]
            m["status"][over & (m["status"] == RUNNING)] = Status.SUCCESS
            arrived = arrived & ~over & (self.outputs[m["index"], m["output"] - over] == m["t"])

    def _norms(self, *spectra: Tensor) -> np.ndarray:
        """Return the norm of each of the spectra, as (spectrum, member, field)."""
        norms = [torch.view_as_real(u.detach()).flatten(2).norm(dim=2) for u in spectra]
        return np.array(torch.stack(norms).tolist())

    def _error(self, miss: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return each member's error over its tolerance. The fields count together, since one may start at zero."""
        scale = np.sqrt(np.square(size * (self.rtol / self.atol)).sum(1))
        return np.sqrt(np.square(miss / self.atol).sum(1)) / (1 + scale)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.device)


def integrate_spectra(
    dynamics: Dynamics, u0: Tensor, t: Tensor, options: StepControl, backend: str = "auto"
) -> Solution:
    """Advance spectra (member, field, *k) to each of the times. The tolerances have an entry for each field."""
    theta = dynamics.theta.values if isinstance(dynamics.theta, Signal) else dynamics.theta
    is_traced = is_differentiated(u0, theta)
    plain = not dynamics.operator.spectral.is_complex and not dynamics.operator.is_coupled
    compilable = plain and theta.ndim == 2 and u0.device.type == "cpu" and not is_traced
    if backend == "numba" and not (compilable and numba_works()):
        raise InputError(
            "the numba backend needs Numba, the CPU, real fields that no linear term couples, and neither inputs nor "
            "gradients; use the backend auto"
        )
    if compilable and backend != "torch" and numba_works():
        from .compiled.adaptive import integrate_compiled  # Numba is slow to import

        return integrate_compiled(dynamics, u0, t, options)
    with np.errstate(all="ignore"):
        solver = _AdaptiveSolver(dynamics, u0, t, options, is_traced)
        solver.run()
    members, outputs, spectra = zip(*solver.found, strict=True)
    places = tuple(torch.from_numpy(np.concatenate(part)).to(u0.device) for part in (members, outputs))
    y = u0.new_full((len(u0), t.shape[-1], *u0.shape[1:]), math.nan).index_put_(places, torch.cat(spectra))
    ended = solver.ended
    failed_at = np.where(ended["status"] > 0, solver.start + ended["t"], math.nan)
    columns = (ended["status"].copy(), failed_at, ended["steps"].copy())
    return Solution(t, y, *(torch.from_numpy(column).to(u0.device) for column in columns))
