"""A learned equation, as a PDE that also forecasts as the reduced models do."""

import math
import os
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..integrate.options import Options, checked_times
from ..integrate.signal import Signal, longest_safe_step, map_values
from ..limits import MAX_RESULT_VALUES, check_size
from ..model.inputs import checked_states, counted_times, parameter_terms, warn_if_extrapolating
from ..model.parameters import ParameterRange
from ..model.prediction import Prediction
from ..modelfile import Record, present, write_record
from ..pde.base import PDE
from ..space.layout import Layout
from ..tensors import Array, Device, positive, to_numpy
from .band import denoised, reach, tail_share
from .dynamics import Dynamics, Form, Operator, times
from .march import march
from .terms import Factor, Vocabulary

MAX_STEPS = 1_000_000
UNDER_RESOLVED = 0.01  # of the field's RMS, in the outer tenth of the grid's wavenumbers


class Equation(PDE):
    """u_t as a sum of terms that commute with shifts, and perhaps a steady forcing. Print it to read it.

    Get one from `identify` or `load_model`.

    Attributes:
        forcing: ([field,] *space), or None.
        rtol: the default tolerance of `predict`, which follows the equation's accuracy.
        report: what `identify` found and warned of, as plain JSON values.
    """

    shifts, time_step = 0, None

    def __init__(
        self,
        layout: Layout,
        features: ParameterRange,
        form: Form,
        time_mean: Tensor,
        forcing: Tensor | None,
        noise: Tensor,
    ) -> None:
        grid, middle = layout.grid, ((features.low + features.high) / 2).tolist()
        super().__init__(
            grid.shape,
            grid.periods,
            fields=layout.names if layout.has_field_axis else None,
            degree=form.degree,
            parameters=dict(zip(features.names, middle, strict=True)),
            is_complex=layout.is_complex,
            device=grid.device,
        )
        self.grid, self.forcing, self.rtol = grid, forcing, 1e-6
        self.report: dict[str, Any] = {}
        self.layout, self.features, self.time_mean, self._form, self._noise = layout, features, time_mean, form, noise
        working = form.centred(to_numpy(time_mean.reshape(len(layout.names), -1).mean(1)))
        self._operator = Operator(self._spectral, working)
        self._weights = torch.as_tensor(working.coefficients[None], device=grid.device)
        self._steady = None if forcing is None else self._spectral.forward(forcing.reshape(1, -1, *grid.shape))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.features.names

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
        growth, far = rates.real.amax(1), (reach(self._spectral) * self._spectral.resolved).flatten().cpu()
        edge, inside = growth[far > 0.5].max(), growth[far <= 0.5].max()
        return bool(edge > 1.5 * inside.clamp(min=0) + 1e-6 * rates.abs().max())

    def linear(self, /, **parameters: Tensor) -> Tensor:
        diagonal = self._operator.linear(self._coefficients(parameters)).diagonal(0, 1, 2).movedim(-1, 1)
        return diagonal if self.fields else diagonal[:, 0]

    def nonlinear(self, u_hat: Tensor, /, **parameters: Tensor) -> Tensor:
        operator, coefficients = self._operator, self._coefficients(parameters)
        w_hat = u_hat.reshape(len(u_hat), *operator.origin.shape) - operator.origin
        rest = operator.nonlinear(coefficients, self._steady)(w_hat) + times(operator.linear(coefficients), w_hat)
        return rest.reshape(u_hat.shape) - self.linear(**parameters) * u_hat

    def _coefficients(self, parameters: dict[str, Tensor]) -> Tensor:
        values = [self.k.new_ones(1), *(parameters[name].reshape(-1) for name in self.parameter_names)]
        return (torch.stack(torch.broadcast_tensors(*values), 1)[:, :, None, None] * self._weights).sum(1)

    def predict(
        self,
        u0: Array,
        t: Array,
        parameters: Array = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        min_step: float = 0.0,
        max_step: float | None = None,
        max_steps: int = MAX_STEPS,
    ) -> Prediction:
        """Forecast from fields ([member,] [field,] *space) at the time t[0], each member with its own steps.

        Args:
            parameters: (member, p) constants, (member, time, p) inputs sampled at `t`, or a `Signal`.
            rtol: of a step's error, against the field's RMS without any offset. Default: `self.rtol`.
            atol: as a share of each field's training RMS. Default: rtol / 1000.

        The other options are those of `solve`. Gradients reach `u0` and `parameters`.
        """
        layout, spectral = self.layout, self._spectral
        u0 = checked_states(layout, u0).to(self.time_mean.dtype)
        t = checked_times(counted_times(layout.clock, t), len(u0), u0.device)
        theta = self._theta(parameters, len(u0), t)
        members = len(theta.t) if isinstance(theta, Signal) else max(len(theta), len(u0))
        remedy = "take fewer members or times at once, or use python -m sropinf_torch.evaluate"
        check_size((members, t.shape[-1], *layout.channel_shape), "the forecast", remedy, MAX_RESULT_VALUES)
        options = self._options(self.rtol if rtol is None else rtol, atol, min_step, max_step, max_steps)
        if isinstance(theta, Signal):
            options = replace(options, max_step=min(options.max_step, longest_safe_step(theta)))
        start = spectral.forward(self.denoised(u0).reshape(len(u0), -1, *self.grid.shape))
        start = (start - self._operator.origin).expand(members, *start.shape[1:])
        solution = march(Dynamics(self._operator, self._weights, theta, self._steady), start, t, options)
        self._warn_if_under_resolved(solution.y.detach()[solution.status == 0])
        u = spectral.backward(solution.y + self._operator.origin).reshape(members, -1, *layout.shape)
        return Prediction(t, u, t.new_zeros(members, t.shape[-1], 0), solution.status, solution.failed_at, layout)

    def denoised(self, u: Tensor) -> Tensor:
        """Fields (member, [field,] *space) without the fine waves that are no stronger than the data's noise."""
        if not bool(self._noise.any()):
            return u
        spectra = self._spectral.forward(u.reshape(len(u), -1, *self.grid.shape))
        return self._spectral.backward(denoised(self._spectral, spectra, self._noise)).reshape(u.shape)

    def _theta(self, parameters: Array, members: int, t: Tensor) -> Tensor | Signal:
        features = self.features
        scaled = parameter_terms(features, parameters, members, t)
        warn_if_extrapolating(features, parameters)

        def unscaled(theta: Tensor) -> Tensor:
            values = features.low + (1 + theta[..., 1:]) / 2 * (features.high - features.low)
            return torch.cat([theta[..., :1], values], -1)

        if isinstance(scaled, Signal):
            return map_values(scaled, unscaled, t.device)
        return unscaled(scaled) if features.names else scaled[:1]

    def _options(
        self, rtol: float, atol: float | None, min_step: float, max_step: float | None, max_steps: int
    ) -> Options:
        scales = self.k.new_tensor(self.layout.scales)
        share = 1e-3 * positive(rtol, "rtol") if atol is None else positive(atol, "atol")
        return replace(Options.checked(scales, rtol, share * scales, min_step, max_step, max_steps), bound=1e6 * scales)

    def _warn_if_under_resolved(self, spectra: Tensor) -> None:
        some = spectra[:, :: spectra.shape[1] // 8 + 1].flip(1) if len(spectra) else spectra
        shares = tail_share(self._spectral, some.abs().square()).flatten(1)
        coarse = (shares > max(UNDER_RESOLVED, 3 * self.report.get("tail_share", 0.0))).any(1)
        if bool(coarse.any()):
            warn(
                "under_resolved",
                f"{int(coarse.sum())} forecast(s) are under-resolved: up to {float(shares.max()):.1%} of the field "
                "lies in the grid's finest waves. Start from a smoother or weaker field, or learn on a finer grid.",
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, which holds the equation as data. It appears whole or not at all."""
        form, features = self._form, self.features
        header = {"kind": "equation", "terms": form.terms, "parameter_names": features.names}
        numbers = {"coefficients": form.coefficients, "origin": form.origin}
        tensors = {name: torch.from_numpy(np.ascontiguousarray(values)) for name, values in numbers.items()}
        tensors |= present({"mean": self.time_mean, "forcing": self.forcing, "noise": self._noise})
        tensors = {name: torch.view_as_real(x) if x.is_complex() else x for name, x in tensors.items()}
        tensors |= {"parameter_low": features.low, "parameter_high": features.high}
        own = Record(header | {"rtol": self.rtol, "report": self.report}, tensors, version=2)
        write_record(self.layout.record() | own, path)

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
        features = ParameterRange(tuple(header["parameter_names"]), low, high)
        model = cls(layout, features, form, stored["mean"], stored.get("forcing"), record.tensors["noise"])
        model.rtol, model.report = header["rtol"], header["report"]
        return model

    def to(self, device: Device) -> Self:
        """A copy whose tensors are on `device`."""
        forcing = None if self.forcing is None else self.forcing.to(device)
        layout, features = self.layout.to(device), self.features.to(device)
        other = type(self)(layout, features, self._form, self.time_mean.to(device), forcing, self._noise.to(device))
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
