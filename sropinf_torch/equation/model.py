"""A learned equation, as a PDE that also forecasts as the reduced models do."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import heeds_warnings, warn
from ..integrate.signal import Signal, longest_safe_step, map_values
from ..integrate.solution import Solution
from ..integrate.step_control import StepControl
from ..model.base import Model
from ..model.field_range import FieldRange
from ..model.parameters import ParameterRange
from ..model.reports import Report, entries_of
from ..modelfile import Record, present
from ..numerals import percent
from ..pde.base import PDE
from ..space.layout import Layout
from ..space.stencil import Stencil
from ..space.symmetry import AXES, PHASE, symmetries_of
from ..tensors import Device, evenly, to_numpy
from .adaptive import integrate_spectra
from .band import band_fraction, cut_beyond, denoised, finest, has_noise, signal_edge, tail_share
from .dynamics import Dynamics, Form, Operator, matvec
from .terms import Factor, Vocabulary

MAX_STEPS = 1_000_000
UNDER_RESOLVED = 0.01  # of the field's RMS, in the outer tenth of the grid's wavenumbers
_WORTH_FILTERING = 0.9  # of the grid's wavenumbers: a start that must keep more than these is left whole


class EquationReport(Report, total=False):
    """The manual's page on equations explains these keys."""

    short_error: float | None
    horizon: float | None
    tail_share: float


class Equation(PDE, Model):
    """u_t as a sum of terms that commute with shifts, and perhaps a steady forcing. Print it to read it.

    Get one from `identify` or `load_model`.

    Attributes:
        forcing: ([field,] *space), or None.
        rtol: the default tolerance of `predict`, which follows the equation's accuracy.
        filters_noise: whether a start that has the training data's noise loses the fine waves that hold only noise.
            A warning says when one does.
        report: what `identify` found and warned of, as plain JSON values.

    Example:
        equation = sr.identify(data)
        print(equation, equation.terms)
        forecast = equation.predict(u0, t)
    """

    kind = "equation"
    report: EquationReport
    time_mean: Tensor

    def __init__(
        self,
        layout: Layout,
        trained: ParameterRange,
        form: Form,
        time_mean: Tensor,
        forcing: Tensor | None,
        noise: Tensor,
        signal_edge: float = 0.0,
        landmarks: Tensor | None = None,
    ) -> None:
        grid, middle = layout.grid, ((trained.low + trained.high) / 2).tolist()
        super().__init__(
            grid.shape,
            grid.periods,
            fields=layout.names if layout.has_field_axis else None,
            degree=form.degree,
            parameters=dict(zip(trained.names, middle, strict=True)),
            is_complex=layout.is_complex,
            device=grid.device,
        )
        self.grid, self.forcing, self.rtol = grid, forcing, 1e-6
        self.layout, self.parameter_range, self.time_mean, self.report = layout, trained, time_mean, {}
        self._form, self._noise, self._signal_edge, self.filters_noise = form, noise, signal_edge, True
        self._landmarks = landmarks
        working = form.centred(to_numpy(time_mean.reshape(len(layout.names), -1).mean(1)))
        self._operator = Operator(self._spectral, working)
        self._weights = torch.as_tensor(working.coefficients[None], device=grid.device)
        self._steady = None if forcing is None else self._spectral.forward(forcing.reshape(1, -1, *grid.shape))

    @property
    def _state_size(self) -> int:
        return math.prod(self.layout.channel_shape)

    @cached_property
    def invariances(self) -> tuple[str, ...]:
        """The axes along which any forcing is constant, and the phase if every term turns as the fields do."""
        names, forcing = AXES[: len(self.grid.shape)], self.forcing
        if forcing is not None:
            steps = [forcing.diff(dim=dim).abs().max() for dim in range(-len(names), 0)]
            return tuple(name for name, step in zip(names, steps, strict=True) if step <= 1e-10 * forcing.abs().max())
        turns = {sum(1 - 2 * f.conjugate for f in term) for term in self._form.about(0 * self._form.origin).terms}
        return names + (PHASE,) * (self.layout.is_complex and turns <= {1})

    @property
    def terms(self) -> dict[str, Any]:
        """The coefficients by term, as in {"u_xx": -1.0, "u u_x": -1.0}. With several fields, those by field."""
        by_field = self._terms_by_field()
        return by_field if len(by_field) > 1 else by_field[self.layout.names[0]]

    def _terms_by_field(self) -> dict[str, dict[str, Any]]:
        layout, form = self.layout, self._form.about(0 * self._form.origin)
        words = Vocabulary(layout.names, self.parameter_names, len(self.grid.shape), layout.is_complex)
        order = sorted(range(len(form.terms)), key=lambda j: (len(form.terms[j]), form.terms[j]))
        return {
            name: {
                words.name(form.terms[j], q): form.coefficients[q, j, field].item()
                for j in order
                for q in np.flatnonzero(form.coefficients[:, j, field]).tolist()
            }
            for field, name in enumerate(layout.names)
        }

    def __str__(self) -> str:
        lines = []
        for field, (name, terms) in enumerate(self._terms_by_field().items()):
            parts = [_signed(value, term) for term, value in terms.items()]
            if self._steady is not None and bool(self._steady[0, field].any()):
                parts.append(f"+ forcing({', '.join('xy'[: len(self.grid.shape)])})")
            text = " ".join(parts) or "+ 0"
            lines.append(f"{name}_t = {text[0].strip('+')}{text[2:]}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Equation({'; '.join(str(self).splitlines())})"

    @cached_property
    def _growth(self) -> Tensor:
        """Each mode's linear growth rate (*k) at the middle parameters. What rounding could explain is zero."""
        matrices = self._operator.linear(self._coefficients(self._keywords({})))[0]
        rates = torch.linalg.eigvals(matrices.flatten(2).movedim(2, 0).cpu())
        growth = rates.real.amax(1) * (rates.real.amax(1).abs() > 1e-6 * rates.abs().amax(1))
        return growth.reshape(matrices.shape[2:]).to(matrices.device)

    @property
    def is_ill_posed(self) -> bool:
        """Whether the linear part's growth rate is above zero at the edge of the grid, and rises steeply towards it."""
        far = band_fraction(self._spectral) * self._spectral.resolved
        return bool(self._growth[far > 0.5].max() > 1.5 * self._growth[far <= 0.5].max().clamp(min=0))

    def linear(self, /, **parameters: Tensor) -> Tensor:
        diagonal = self._operator.linear(self._coefficients(parameters)).diagonal(0, 1, 2).movedim(-1, 1)
        return diagonal if self.fields else diagonal[:, 0]

    def nonlinear(self, u_hat: Tensor, /, **parameters: Tensor) -> Tensor:
        operator, coefficients = self._operator, self._coefficients(parameters)
        w_hat = u_hat.reshape(len(u_hat), *operator.origin.shape) - operator.origin
        rest = operator.nonlinear(coefficients, self._steady)(w_hat) + matvec(operator.linear(coefficients), w_hat)
        return rest.reshape(u_hat.shape) - self.linear(**parameters) * u_hat

    def _coefficients(self, parameters: dict[str, Tensor]) -> Tensor:
        values = [self.k.new_ones(1), *(parameters[name].reshape(-1) for name in self.parameter_names)]
        return (torch.stack(torch.broadcast_tensors(*values), 1)[:, :, None, None] * self._weights).sum(1)

    def _encode(self, u: Tensor) -> Tensor:
        return self.layout.pack(self._filtered(u.to(self.time_mean.dtype))).flatten(1)

    def _filtered(self, u: Tensor) -> Tensor:
        """Return the starts, with fine noise cut from those that look like noisy training snapshots, and warn of it.

        Such a start has the training noise, and some shape that stands above it. It keeps every wave that holds
        signal in it or in the training data, and every wave that the linear terms amplify.
        """
        if not (self.filters_noise and bool(self._noise.any())):
            return u
        spectral, spectra = self._spectral, self._spectral.forward(u.reshape(len(u), -1, *self.grid.shape))
        kept = max(self._signal_edge, float((band_fraction(spectral) * (self._growth > 0) * spectral.resolved).max()))
        own = signal_edge(spectral, spectra, self._noise)
        chosen = has_noise(spectral, spectra, self._noise) & (own > 0) & (own.clamp(min=kept) < _WORTH_FILTERING)
        if not bool(chosen.any()):
            return u
        smooth = spectral.backward(cut_beyond(spectral, spectra, own.clamp(min=kept))).reshape(u.shape)
        warn(
            "start_filtered",
            "start(s) have the noise of the training data, so their fine waves, which hold nothing else, are left "
            "out. To keep them, set the equation's filters_noise to False.",
            int(chosen.sum()),
            len(u),
        )
        return torch.where(chosen.reshape(-1, *[1] * (u.ndim - 1)), smooth, u)

    def _decode(self, y: Tensor) -> Tensor:
        return self.layout.unpack(y.unflatten(-1, self.layout.channel_shape))

    def _decode_at(self, y: Tensor, stencil: Stencil) -> Tensor:
        return self.layout.of_points.unpack(stencil(y.unflatten(-1, self.layout.channel_shape)))

    def _rate(self, y: Tensor, theta: Tensor) -> Tensor:
        values = self._unscaled(theta).expand(len(y), -1).T[1:, :, None]  # type: ignore[union-attr]
        rate = self.rhs(self._decode(y), dict(zip(self.parameter_names, values, strict=True)))
        return self.layout.pack(rate).reshape(y.shape)

    def _move(self, y: Tensor, amounts: Tensor) -> Tensor:
        channels = y.unflatten(-1, self.layout.channel_shape)
        for action, amount in zip(symmetries_of(self.grid, self.invariances), amounts.unbind(-1), strict=True):
            channels = action.move(channels, amount)
        return channels.reshape(y.shape)

    def as_layers(self, change: Tensor) -> Tensor:
        return change.unflatten(-1, self.layout.channel_shape)

    def from_layers(self, layers: Tensor) -> Tensor:
        return layers.flatten(-len(self.layout.channel_shape))

    def _training_states(self) -> Tensor | None:
        return None if self._landmarks is None else self._encode(self.layout.unpack(self._landmarks))

    def _default_settings(self, rtol: float | None) -> dict[str, Any]:
        limits = {"min_step": 0.0, "max_step": None, "max_steps": MAX_STEPS, "backend": "auto"}
        return {"rtol": rtol or self.rtol, "atol": 1e-3 * (rtol or self.rtol), **limits}

    def _advance(self, y0: Tensor, t: Tensor, theta: Tensor | Signal, backend: str = "", **limits: Any) -> Solution:
        layout, spectral, scales = self.layout, self._spectral, self.k.new_tensor(self.layout.scales)
        options = replace(StepControl.checked(scales, **limits | {"atol": limits["atol"] * scales}), bound=1e6 * scales)
        if isinstance(theta, Signal):
            options = replace(options, max_step=min(options.max_step, longest_safe_step(theta)))
        start = spectral.transform(self._decode(y0).reshape(len(y0), -1, *self.grid.shape)) - self._operator.origin
        dynamics = Dynamics(self._operator, self._weights, self._unscaled(theta), self._steady)
        solution = integrate_spectra(dynamics, start * spectral.resolved, t, options, backend)
        elapsed = (t - t[..., :1]).expand(len(y0), -1)
        self._warn_if_under_resolved(start.detach(), solution, elapsed)
        u = spectral.backward(solution.y + self._operator.origin).reshape(len(y0), -1, *layout.shape)
        y = torch.where((elapsed == 0)[..., None], y0[:, None], layout.pack(u).flatten(2))
        return replace(solution, t=t, y=y)

    def summary(self) -> dict[str, Any]:
        sizes = {"rank": None, "shifts": 0, "degree": self.degree, "penalty": None}
        findings = entries_of(self.report, "short_error", "horizon", "rival")
        return sizes | {"equation": str(self), "terms": self.terms} | findings

    def describe(self) -> str:
        return f"{'; '.join(str(self).splitlines())}. Validation error: {percent(self.report['validation_error'])}."

    def denoised(self, u: Tensor) -> Tensor:
        """Fields (member, [field,] *space) without the fine waves that are no stronger than the data's noise."""
        if not bool(self._noise.any()):
            return u
        spectra = self._spectral.forward(u.reshape(len(u), -1, *self.grid.shape))
        return self._spectral.backward(denoised(self._spectral, spectra, self._noise)).reshape(u.shape)

    def _unscaled(self, theta: Tensor | Signal) -> Tensor | Signal:
        """Return the terms with each parameter in its own units. Without parameters, all members share one row."""
        if isinstance(theta, Signal):
            return map_values(theta, self._unscaled, theta.t.device)  # type: ignore[arg-type]
        low, high = self.parameter_range.low, self.parameter_range.high
        values = torch.cat([theta[..., :1], low + (1 + theta[..., 1:]) / 2 * (high - low)], -1)
        return values if self.parameter_names else values[:1]

    def _warn_if_under_resolved(self, start: Tensor, solution: Solution, elapsed: Tensor) -> None:
        """A rough start does no harm if it has smoothed out by the next time. That goes for its Nyquist modes too."""
        spectral, spread, count = self._spectral, self._operator.spread, elapsed.shape[1]
        if count == 1 or not heeds_warnings():
            return
        times, scales = [1 + i for i in evenly(count - 1, 8)], spread(self.k.new_tensor(self.layout.scales))
        decay = self._growth[finest(spectral) & spectral.resolved].max().clamp(max=0)
        nyquist = (start * ~spectral.resolved)[:, None] * spread((decay * elapsed[:, times, None]).exp())
        power, lost = ((part.abs() / scales).square() for part in (solution.y.detach()[:, times], nyquist))
        fine = tail_share(spectral, power)
        # The solver drops the Nyquist modes, so those count however rough the training data was.
        dropped = tail_share(spectral, power * ~finest(spectral) + lost)
        shares = torch.maximum(fine * (fine > 3 * self.report.get("tail_share", 0.0)), dropped).flatten(1).amax(1)
        shares = shares[(shares > UNDER_RESOLVED) & (solution.status == 0)]
        if len(shares):
            warn(
                "under_resolved",
                f"forecast(s) are under-resolved: up to {float(shares.max()):.1%} of the field "
                "lies in the grid's finest waves. Start from a smoother or weaker field, or learn on a finer grid.",
                len(shares),
                len(start),
            )

    def _record(self) -> Record:
        form, trained = self._form, self.parameter_range
        header = {"terms": form.terms, "parameter_names": trained.names, "signal_edge": self._signal_edge}
        numbers = {"coefficients": form.coefficients, "origin": form.origin}
        tensors = {name: torch.from_numpy(np.ascontiguousarray(values)) for name, values in numbers.items()}
        tensors |= present({"mean": self.time_mean, "forcing": self.forcing, "noise": self._noise})
        tensors |= present({"landmarks": self._landmarks})
        tensors = {name: torch.view_as_real(x) if x.is_complex() else x for name, x in tensors.items()}
        tensors |= {"parameter_low": trained.low, "parameter_high": trained.high}
        own = Record(header | {"rtol": self.rtol, "report": self.report}, tensors, version=2)
        return self.layout.record() | (own if self.field_range is None else own | self.field_range.record())

    @classmethod
    def from_record(cls, record: Record) -> Self:
        header, layout = record.header, Layout.from_record(record)
        stored = {
            name: torch.view_as_complex(x) if layout.is_complex else x
            for name, x in record.tensors.items()
            if name in ("coefficients", "origin", "mean", "forcing")
        }
        terms = [tuple(Factor(p, n, tuple(axes), f, c) for p, n, axes, f, c in term) for term in header["terms"]]
        low, high = record.tensors["parameter_low"], record.tensors["parameter_high"]
        if stored["coefficients"].shape != (1 + len(low), len(terms), len(layout.names)):
            raise ValueError("its arrays do not fit together")
        form = Form(terms, to_numpy(stored["coefficients"]), to_numpy(stored["origin"]))
        trained = ParameterRange(tuple(header["parameter_names"]), low, high)
        known = record.tensors["noise"], header.get("signal_edge", 0.0), record.tensors.get("landmarks")
        model = cls(layout, trained, form, stored["mean"], stored.get("forcing"), *known)
        model.rtol, model.report, model.field_range = header["rtol"], header["report"], FieldRange.from_record(record)
        return model

    def to(self, device: Device) -> Self:
        """A copy whose tensors are on `device`."""
        forcing, landmarks = (None if x is None else x.to(device) for x in (self.forcing, self._landmarks))
        layout, trained = self.layout.to(device), self.parameter_range.to(device)
        known = self._noise.to(device), self._signal_edge, landmarks
        other = type(self)(layout, trained, self._form, self.time_mean.to(device), forcing, *known)
        other.field_range, other.filters_noise = self.field_range, self.filters_noise
        other.rtol, other.report, other.parameters = self.rtol, self.report, dict(self.parameters)
        return other


def _signed(value: complex, term: str) -> str:
    """As in "- 2.5 u u_x", "+ 0.5i u_xx" or "+ (1 - 2i) u"."""
    real, imaginary = value.real, value.imag
    if real and imaginary:
        sign, number = "+", f"({real:.6g} {'-' if imaginary < 0 else '+'} {abs(imaginary):.6g}i)"
    else:
        sign, number = "-" if math.copysign(1, real or imaginary) < 0 else "+", f"{abs(value):.6g}"
        number = ("" if number == "1" and (term != "1" or imaginary) else number) + "i" * bool(imaginary)
    return " ".join(filter(None, [sign, number, "" if term == "1" else term]))
