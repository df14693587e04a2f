"""A learned equation, as a PDE that also forecasts as the reduced models do."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..integrate.signal import Signal, longest_safe_step, map_values
from ..integrate.solution import Solution
from ..integrate.step_control import StepControl
from ..model.base import Model
from ..model.parameters import ParameterRange
from ..model.reports import Report, entries_of
from ..modelfile import Record, present
from ..numerals import percent
from ..pde.base import PDE
from ..space.layout import Layout
from ..tensors import Device, to_numpy
from .adaptive import integrate_spectra
from .band import band_fraction, denoised, tail_share
from .dynamics import Dynamics, Form, Operator, matvec
from .terms import Factor, Vocabulary

MAX_STEPS = 1_000_000
UNDER_RESOLVED = 0.01  # of the field's RMS, in the outer tenth of the grid's wavenumbers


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
        report: what `identify` found and warned of, as plain JSON values.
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
        self._form, self._noise = form, noise
        working = form.centred(to_numpy(time_mean.reshape(len(layout.names), -1).mean(1)))
        self._operator = Operator(self._spectral, working)
        self._weights = torch.as_tensor(working.coefficients[None], device=grid.device)
        self._steady = None if forcing is None else self._spectral.forward(forcing.reshape(1, -1, *grid.shape))

    @property
    def _state_size(self) -> int:
        return math.prod(self.layout.channel_shape)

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

    @property
    def is_ill_posed(self) -> bool:
        """Whether the linear part's growth rate is above zero at the edge of the grid, and rises steeply towards it."""
        matrices = self._operator.linear(self._coefficients(self._keywords({})))[0]
        rates = torch.linalg.eigvals(matrices.flatten(2).movedim(2, 0).cpu())
        growth, far = rates.real.amax(1), (band_fraction(self._spectral) * self._spectral.resolved).flatten().cpu()
        edge, inside = growth[far > 0.5].max(), growth[far <= 0.5].max()
        return bool(edge > 1.5 * inside.clamp(min=0) + 1e-6 * rates.abs().max())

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
        return self.layout.pack(self.denoised(u.to(self.time_mean.dtype))).flatten(1)

    def _decode(self, y: Tensor) -> Tensor:
        return self.layout.unpack(y.unflatten(-1, self.layout.channel_shape))

    def _default_settings(self, rtol: float | None) -> dict[str, Any]:
        limits = {"min_step": 0.0, "max_step": None, "max_steps": MAX_STEPS, "backend": "auto"}
        return {"rtol": rtol or self.rtol, "atol": 1e-3 * (rtol or self.rtol), **limits}

    def _advance(self, y0: Tensor, t: Tensor, theta: Tensor | Signal, backend: str = "", **limits: Any) -> Solution:
        layout, spectral, scales = self.layout, self._spectral, self.k.new_tensor(self.layout.scales)
        options = replace(StepControl.checked(scales, **limits | {"atol": limits["atol"] * scales}), bound=1e6 * scales)
        if isinstance(theta, Signal):
            options = replace(options, max_step=min(options.max_step, longest_safe_step(theta)))
        start = spectral.forward(self._decode(y0).reshape(len(y0), -1, *self.grid.shape)) - self._operator.origin
        dynamics = Dynamics(self._operator, self._weights, self._unscaled(theta), self._steady)
        solution = integrate_spectra(dynamics, start, t, options, backend)
        self._warn_if_under_resolved(solution.y.detach()[solution.status == 0], len(y0))
        u = spectral.backward(solution.y + self._operator.origin).reshape(len(y0), -1, *layout.shape)
        return replace(solution, t=t, y=layout.pack(u).flatten(2))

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

    def _warn_if_under_resolved(self, spectra: Tensor, members: int) -> None:
        some = spectra[:, :: spectra.shape[1] // 8 + 1].flip(1) if len(spectra) else spectra
        shares = tail_share(self._spectral, some.abs().square()).flatten(1)
        coarse = (shares > max(UNDER_RESOLVED, 3 * self.report.get("tail_share", 0.0))).any(1)
        if bool(coarse.any()):
            warn(
                "under_resolved",
                f"forecast(s) are under-resolved: up to {float(shares.max()):.1%} of the field "
                "lies in the grid's finest waves. Start from a smoother or weaker field, or learn on a finer grid.",
                int(coarse.sum()),
                members,
            )

    def _record(self) -> Record:
        form, trained = self._form, self.parameter_range
        header = {"terms": form.terms, "parameter_names": trained.names}
        numbers = {"coefficients": form.coefficients, "origin": form.origin}
        tensors = {name: torch.from_numpy(np.ascontiguousarray(values)) for name, values in numbers.items()}
        tensors |= present({"mean": self.time_mean, "forcing": self.forcing, "noise": self._noise})
        tensors = {name: torch.view_as_real(x) if x.is_complex() else x for name, x in tensors.items()}
        tensors |= {"parameter_low": trained.low, "parameter_high": trained.high}
        own = Record(header | {"rtol": self.rtol, "report": self.report}, tensors, version=2)
        return self.layout.record() | own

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
        model = cls(layout, trained, form, stored["mean"], stored.get("forcing"), record.tensors["noise"])
        model.rtol, model.report = header["rtol"], header["report"]
        return model

    def to(self, device: Device) -> Self:
        """A copy whose tensors are on `device`."""
        forcing = None if self.forcing is None else self.forcing.to(device)
        layout, trained = self.layout.to(device), self.parameter_range.to(device)
        other = type(self)(layout, trained, self._form, self.time_mean.to(device), forcing, self._noise.to(device))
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
