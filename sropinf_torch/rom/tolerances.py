"""A reduced model's tolerances, and the calibration that finds how little accuracy its forecasts need.

Holding each weak mode to its own size solves a model far more accurately than it describes the flow. So some training
states are forecast at a ladder of tolerances, and the field's distance from a converged solution decides.
"""

import math
from bisect import bisect_left
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..integrate.polynomial import PolynomialSystem
from ..integrate.solution import Solution
from ..integrate.solve import integrate
from ..integrate.step_control import MAX_STEPS, StepControl
from ..tensors import evenly
from .basis import Basis
from .features import Features
from .template import Template

ATOL_SHARE = 1e-3  # the uncalibrated atol, as a share of rtol times the data's RMS
_ALLOWED = 0.075  # of the model's error: a tenth, less a margin for the starts that are not tried
_SHARES = [ATOL_SHARE ** (rung / 24) for rung in range(25)]  # from atol = rtol x RMS down, in eighths of a decade
_TIGHTENINGS = 2  # decades of rtol. A model that needs more is chaotic, and no tolerance would hold its forecasts.
_STARTS, _TIMES = 4, 17
_TURNOVERS = 30  # how long to forecast if the training runs' duration is unknown, in times for the field to change
_MOST_STEPS = 20_000  # bounds the cost of a calibration
_FLOAT32_TOLERANCE = 1e-6  # Below this, float32's rounding passes for a step's error, and the steps multiply.
_FLOAT32_WEIGHTS = 2000  # With fewer, as below rank 15, the product is too small a part of a step to gain from float32.
_FLOAT32_STEPS = 1.1  # Rounding that costs more steps than this is steering the solver.


def solver_options(
    template: Template,
    rank: int,
    amplitude: float,
    rtol: float,
    atol: float | None = None,
    min_step: float = 0.0,
    max_step: float | None = None,
    max_steps: int = MAX_STEPS,
    bound: float = 1e6,
) -> StepControl:
    """Return the tolerances for states of this rank. A member has diverged at `bound` times the training amplitude."""
    atol = atol or ATOL_SHARE * rtol * amplitude
    # Against |c|, a shift's error would depend on where the field starts, and so would the whole forecast.
    radians = template.wavelengths() / (2 * math.pi)
    absolute = torch.cat([radians.new_full((rank,), atol), rtol * radians])
    options = StepControl.checked(absolute, rtol, absolute, min_step, max_step, max_steps)
    amplitudes = torch.arange(len(absolute), device=absolute.device) < rank
    limit = torch.where(amplitudes, bound * amplitude, options.bound)
    return replace(options, rtol=options.rtol * amplitudes, bound=limit)


def forecast_options(basis: Basis, rtol: float, atol: float, **limits: Any) -> StepControl:
    """Return `solver_options` for a basis, with the slack by which the method auto foresees Radau's steps."""
    size = basis.landmarks.abs()
    usual, asked = ((size / (floor + rtol * size)).norm() for floor in (ATOL_SHARE * rtol * basis.amplitude, atol))
    options = solver_options(basis.template, basis.rank, basis.amplitude, rtol, atol, **limits)
    return replace(options, slack=max(1.0, float(usual / asked)))


def suits_float32(rtol: float, atol: float, amplitude: float) -> bool:
    """Whether the tolerances are loose enough for products in float32, for states whose RMS is `amplitude`."""
    return min(rtol, atol / amplitude) >= _FLOAT32_TOLERANCE


class TrialForecasts:
    """Forecasts from a few training states. They run on the CPU, so that every device gets the same settings."""

    def __init__(
        self, basis: Basis, features: Features, weights: Tensor, delta: float, method: str, duration: float | None
    ) -> None:
        self._basis, self._method = basis, method
        layout, shifts = basis.layout, basis.template.shifts
        states = torch.nn.functional.pad(basis.landmarks, (0, shifts))
        # Modes are orthonormal, and a small shift adds its size times the field's slope.
        slopes = [layout.dot(slope, slope) for slope in basis.template.slopes(basis.modes)]
        steepness = [((basis.landmarks @ gram) * basis.landmarks).sum(1).mean().sqrt()[None] for gram in slopes]
        self._metric = torch.cat([states.new_ones(basis.rank), *steepness]).cpu()
        # A training state does not record its parameters, so they take turns along the diagonal of their range.
        places = (torch.arange(len(states), device=states.device) % 3)[:, None] / 2
        theta = features.theta(features.low + places * (features.high - features.low)).cpu()
        system = PolynomialSystem(weights.detach().cpu()[None], basis.transport.cpu(), features.degree, delta, theta)
        y = states.cpu()
        pace = (system.rhs(y[:, :1], y[:, None])[:, 0] * self._metric).norm(dim=1).nan_to_num(0.0, 0.0)
        # The fastest state is the hardest to follow, and an absolute tolerance is loosest for the smallest.
        order = pace.argsort()[evenly(len(y), _STARTS)[1:]]
        chosen = torch.cat([order, y.norm(dim=1).argmin()[None]])
        self._system, self._starts = system.select(chosen), y[chosen]
        duration = duration or _TURNOVERS * basis.amplitude / (float(pace.square().mean().sqrt()) or math.inf)
        self._t = torch.linspace(0, duration, _TIMES, dtype=y.dtype, device=y.device)
        # A model's error is relative to the whole field, which includes any offset.
        u = basis.lift(basis.landmarks[chosen.to(states.device)])
        self._offset_energy = float((layout.energy(layout.pack(layout.restore(u))) - layout.energy(u)).mean())

    def solve(self, rtol: float, atol: float, precision: str = "float64") -> Solution:
        control = forecast_options(self._basis, rtol, atol, max_steps=_MOST_STEPS)
        control = replace(control, rtol=control.rtol.cpu(), atol=control.atol.cpu(), bound=control.bound.cpu())
        system = replace(self._system, in_float32=precision == "float32")
        return integrate(system, self._starts, self._t, control, self._method)

    def reference(self, rtol: float, atol: float) -> Solution | None:
        """Solve tightly, and leave out from now on the starts that fail even so. Return None if none is left."""
        found = self.solve(rtol, atol)
        if not len(sound := (found.status == 0).nonzero()[:, 0]):
            return None
        self._system, self._starts = self._system.select(sound), self._starts[sound]
        return Solution(found.t, found.y[sound], found.status[sound], found.failed_at[sound], found.steps[sound])

    def distance(self, found: Solution, reference: Solution) -> float:
        """Return the largest relative error of a field over the starts, or NaN if one failed."""
        size = reference.y[..., : self._basis.rank].square().sum(2).mean(1) + self._offset_energy
        miss = ((found.y - reference.y) * self._metric).square().sum(2).mean(1)
        return float((miss / size).sqrt().max())


def calibrate(trials: TrialForecasts, rtol: float, amplitude: float, error: float, weights: int) -> dict[str, Any]:
    """Return the cheapest settings at which the solver errs by under a tenth of `error`, or none if none are found.

    Args:
        rtol: the model's own, which is kept unless it proves too loose.
        amplitude: the RMS of the training states.
        weights: how many the model has.
    """
    for tried in (rtol / 10**decade for decade in range(_TIGHTENINGS + 1)):
        if tried < 1e-12:  # The reference would be lost in rounding.
            break
        if (reference := trials.reference(tried / 10, ATOL_SHARE * tried / 10 * amplitude)) is None:
            break
        if settings := _loosest(trials, reference, tried, amplitude, _ALLOWED * error, weights >= _FLOAT32_WEIGHTS):
            return settings
    return {}


def _loosest(
    trials: TrialForecasts, reference: Solution, rtol: float, amplitude: float, allowed: float, tries_float32: bool
) -> dict[str, Any]:
    steps = {}

    def passes(atol: float, precision: str = "float64") -> bool:
        found = trials.solve(rtol, atol, precision)
        steps[atol, precision] = int(found.steps.sum())
        return trials.distance(found, reference) <= allowed

    ladder = [share * rtol * amplitude for share in _SHARES]
    if (rung := bisect_left(ladder, True, key=passes)) == len(ladder):
        return {}
    most = _FLOAT32_STEPS * steps[ladder[rung], "float64"]
    for atol in ladder[rung : rung + 2] if tries_float32 else ():  # Rounding may tip the loosest over the limit.
        if suits_float32(rtol, atol, amplitude) and passes(atol, "float32") and steps[atol, "float32"] <= most:
            return {"rtol": rtol, "atol": atol, "precision": "float32"}
    return {"rtol": rtol, "atol": ladder[rung]}
