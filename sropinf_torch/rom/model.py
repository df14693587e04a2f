"""The reduced model: an ODE for the amplitudes of a few modes, in a frame that moves with the field."""

import copy
from dataclasses import replace
from itertools import product
from typing import Any, Self

import torch
from torch import Tensor

from ..autodiff import is_tracked
from ..errors import InputError
from ..integrate.iterate import iterate
from ..integrate.methods import OWN
from ..integrate.monomials import monomial_count, monomial_table
from ..integrate.polynomial import PolynomialSystem
from ..integrate.signal import Signal
from ..integrate.solution import Solution, Status
from ..integrate.solve import integrate
from ..integrate.step_control import MAX_STEPS
from ..model.inputs import parameter_terms
from ..model.module import ModelModule
from ..model.reports import entries_of, without_skill
from ..modelfile import Record, present
from ..numerals import percent
from ..space.grid import Grid
from ..space.layout import Layout
from ..space.stencil import Stencil, node_count
from ..tensors import Array, positive, to_numpy
from .basis import Basis
from .checks import warn_at_ends, warn_if_unfamiliar, warn_if_without_phase
from .features import Features, Penalty
from .report import ReducedReport, motion_in_words
from .storage import parts_of, record_of
from .tolerances import ATOL_SHARE, TrialForecasts, calibrate, forecast_options, suits_float32

_SETTINGS = ("delta", "rtol", "penalty", "time_step", "report")


class ReducedModel(ModelModule):
    """An ODE for the amplitudes a of a few modes and the shifts c of the field that they make:

        [f; g] = W features(a, parameters),    S(a) c' = -g,    a' = f + sum_k c'_k C_k a.

    Get one from `fit`, `galerkin`, `reproject`, `refine` or `load_model`. Its weights and states are float64.

    Attributes:
        weights: W, as (term, monomial, rank + shifts). Call `requires_grad_()` to get its gradients.
        delta: the safeguard, which replaces 1 / s by s / (s^2 + delta) in the shift's speed.
        rtol: the default tolerance, which follows the model's accuracy.
        penalty: that of the regression, if there was one.
        time_step: for a discrete-time model, the time that one application of the map covers.
        report: what fitting found and warned of, as plain JSON values.

    Example:
        y = model.integrate(model.encode(u0), t).y  # (member, time, rank + shifts)
        start = u0.clone().requires_grad_()
        model.predict(start, t).u.square().mean().backward()  # fills start.grad
    """

    kind = "sr_opinf"
    report: ReducedReport

    def __init__(self, basis: Basis, features: Features, weights: Tensor, delta: float = 0.0) -> None:
        super().__init__(weights)
        self.basis, self.features = basis, features
        self.delta = positive(delta, "delta", zero=True)
        self.rtol = 1e-5
        self.penalty: Penalty | None = None
        self._calibration: tuple[object, dict[str, Any]] = None, {}  # what it was made for, and its result

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self.basis.rank

    @property
    def symmetries(self) -> tuple[str, ...]:
        return self.basis.template.symmetries

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return self.basis.layout

    @property
    def grid(self) -> Grid:
        """The grid of the fields."""
        return self.layout.grid

    @property
    def modes(self) -> Tensor:
        """(rank, [field,] *space), in the fields' units. They describe the fields less any offset."""
        return self.layout.unpack(self.basis.modes)

    @property
    def parameter_range(self) -> Features:  # type: ignore[override]
        return self.features

    @property
    def _state_size(self) -> int:
        return self.rank + self.shifts

    def forward(self, t: Array, y: Array, parameters: Array = None) -> Tensor:
        """dy/dt at states (..., rank + shifts), as torchdiffeq calls it. `parameters` is (member, p).

        Example:
            import torchdiffeq
            y = torchdiffeq.odeint(model, model.encode(u0), torch.as_tensor(t))
        """
        return self.rate(y, parameters)

    def _rate(self, y: Tensor, theta: Tensor) -> Tensor:
        return self.system(theta).rhs(y[..., 0], y)

    def _encode(self, u: Tensor) -> Tensor:
        if self.shifts:
            warn_if_without_phase(self.basis.template, u.detach())
        y, outside, distance = self.basis.encode(self.layout.centre(u))
        warn_if_unfamiliar(self.basis, outside, distance)
        return y

    def _decode(self, y: Tensor) -> Tensor:
        return self.layout.restore(self.basis.decode(y))

    def _decode_at(self, y: Tensor, stencil: Stencil) -> Tensor:
        is_sparse = len(stencil.index) * node_count(self.grid) < self.grid.weights.numel()
        if not is_sparse or self.basis.template.has_ends:
            return super()._decode_at(y, stencil)
        return self.layout.of_points.restore(self.basis.decode_at(y, stencil))

    def _training_states(self) -> Tensor:
        return torch.nn.functional.pad(self.basis.landmarks, (0, self.shifts))

    def _shift_range(self) -> Tensor:
        limits = self.basis.template.shift_limits()
        return torch.where(limits.isfinite(), limits, super()._shift_range())

    def _default_settings(self, rtol: float | None) -> dict[str, Any]:
        rtol = rtol or self.rtol
        atol = ATOL_SHARE * rtol * self.basis.amplitude
        shared = {"rtol": rtol, "atol": atol, "min_step": 0.0, "max_steps": MAX_STEPS, "backend": "auto"}
        # A map is applied exactly, which meets any tolerance but leaves no method to choose.
        return shared | ({} if self.time_step else {"max_step": None, "method": "auto", "precision": "float64"})

    def _calibrated_settings(self, method: str) -> dict[str, Any]:
        errors = [error for error in (self.report.get("training_error"), self.report.get("validation_error")) if error]
        if not errors or self.time_step or method not in OWN or self.weights.requires_grad or is_tracked(self.weights):
            return {}
        subject = method, self.rtol, self.delta, errors, to_numpy(self.weights).tobytes()
        known = self._calibration
        if known[0] != subject:
            self._check_weights()
            duration = self.report.get("duration")
            trials = TrialForecasts(self.basis, self.features, self.weights, self.delta, method, duration)
            settings = calibrate(trials, self.rtol, self.basis.amplitude, min(errors), self.weights.numel())
            self._calibration = known = subject, settings
        return known[1]

    def _advance(
        self,
        y0: Tensor,
        t: Tensor,
        theta: Tensor | Signal,
        method: str = "",
        backend: str = "",
        precision: str = "",
        **limits: Any,
    ) -> Solution:
        options = forecast_options(self.basis, **limits)
        if self.time_step is not None:
            if backend == "numba":
                raise InputError("a discrete-time model has no numba backend; use the backend auto")
            return iterate(self.system(theta), y0, t, self.time_step, options)
        in_float32 = precision == "float32" and suits_float32(limits["rtol"], limits["atol"], self.basis.amplitude)
        system = replace(self.system(theta), in_float32=in_float32)
        solution = integrate(system, y0, t, options, method, backend)
        warn_at_ends(self.basis.template, solution.t, solution.y[..., self.rank :])
        if not bool((diverged := solution.status == Status.DIVERGED).any()):
            return solution
        # A start without a phase lies on the slice's singularity. The solver sees only a speed that is not finite.
        singular = diverged & self.basis.is_singular(y0[:, : self.rank].detach())
        return replace(solution, status=solution.status.masked_fill(singular, Status.STALLED))

    def summary(self) -> dict[str, Any]:
        sizes = {"rank": self.rank, "shifts": self.shifts, "degree": self.features.degree, "penalty": self.penalty}
        choices = ("symmetries", "template", "smoothing", "offset", "trials", "ranks", "taught", "refinement")
        return sizes | entries_of(self.report, *choices, "travelling", "speed", "frequency", "projection_error")

    def describe(self) -> str:
        report = self.report
        if self.penalty is None or "template" not in report:
            return f"rank {self.rank}."
        text = f"rank {self.rank}, template {report['template']}, penalties {self.penalty.shape:.3g} and "
        text += f"{self.penalty.shift:.3g}. {motion_in_words(report, self.layout.clock)}"
        if "validation" in report:
            text += f" Validation error, on the {report['validation']}: {percent(report['validation_error'])}."
        if added := report.get("taught"):
            text += " The equation gave it derivatives" + (f" and {added['runs']} runs." if added["runs"] else ".")
        return text

    def operators(self, parameters: Array = None) -> dict[str, Tensor]:
        """The operators under the paper's letters, at one set of parameter values.

        "A" (rank, rank) and "B" (rank, rank, rank), then "p", "Q", "C" and "s", each with a first axis that
        counts the shifts ("s" has two). Constant terms are "A0" and "p0", and cubic ones "B3" and "Q3".

        Example:
            growth_rates = torch.linalg.eigvals(model.operators()["A"]).real
        """
        theta = parameter_terms(self.features, parameters, 1, None)
        if not isinstance(theta, Tensor) or len(theta) != 1:
            raise InputError("operators takes one set of parameter values")
        rank, transport = self.rank, self.basis.transport
        weights = torch.tensordot(theta[0], self.weights, 1)
        result = {"C": transport[..., :rank].mT, "s": transport[..., rank:].permute(2, 0, 1)}
        for degree in range(not self.features.constant, self.features.degree + 1):
            full = _symmetric(weights, rank, degree)
            shape_name, shift_name = (("A0", "p0"), ("A", "p"), ("B", "Q"), ("B3", "Q3"))[degree]
            result |= {shape_name: full[:rank], shift_name: full[rank:]}
        return result

    def _record(self) -> Record:
        settings = {name: getattr(self, name) for name in _SETTINGS}
        mean = None if self.time_mean is None else self.layout.pack(self.time_mean)
        tensors = present({"weights": self.weights, "mean": mean})
        return record_of(self.basis, self.features) | Record(settings, tensors)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        header = record.header
        model = cls(*parts_of(record), record.tensors["weights"], header["delta"])
        model._check_weights()
        model.rtol, model.time_step, model.report = header["rtol"], header["time_step"], header["report"]
        model.penalty = None if header["penalty"] is None else Penalty(*header["penalty"])
        if "mean" in record.tensors:
            model.time_mean = model.layout.unpack(record.tensors["mean"])
        return model

    def extra_repr(self) -> str:
        return (
            f"rank={self.rank}, shifts={self.shifts}, degree={self.features.degree}, parameters={self.parameter_names}"
        )

    def _check_weights(self) -> None:
        """The compiled solver checks no bounds, so weights that were replaced must have the right shape."""
        shape = (self.features.terms, monomial_count(self.rank, self.features.degree), self.rank + self.shifts)
        if self.weights.shape != shape or self.weights.dtype != torch.float64:
            raise InputError(f"weights must be float64 of shape {shape}, not {tuple(self.weights.shape)}")

    def system(self, theta: Tensor | Signal) -> PolynomialSystem:
        self._check_weights()
        return PolynomialSystem(self.weights[None], self.basis.transport, self.features.degree, self.delta, theta)

    def with_weights(self, weights: Tensor) -> "ReducedModel":
        other = ReducedModel(self.basis, self.features, weights, self.delta)
        other._become(self)
        other.report = copy.deepcopy(self.report)
        if not torch.equal(other.weights, self.weights):  # Validation says nothing of other weights.
            other.report = without_skill(other.report)
        return other

    def _follow(self, device: torch.device) -> None:
        self.basis, self.features = self.basis.to(device), self.features.to(device)
        self.time_mean = None if self.time_mean is None else self.time_mean.to(device)


def _symmetric(weights: Tensor, rank: int, degree: int) -> Tensor:
    """(state, rank, ..., rank): each monomial's coefficient, shared equally among its orderings."""
    index = {term: i for i, term in enumerate(monomial_table(rank, max(degree, 1)).terms)}
    places = torch.tensor(
        [index[tuple(sorted(term))] for term in product(range(rank), repeat=degree)], device=weights.device
    )
    return (weights[places] / places.bincount()[places, None]).T.reshape(-1, *[rank] * degree)
