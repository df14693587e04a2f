"""The one module behind every reduced model."""

import copy
import math
import os
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..autodiff import in_transform, is_tracked
from ..errors import InputError, warn
from ..integrate.iterate import iterate
from ..integrate.monomials import monomial_count, monomial_table
from ..integrate.options import MAX_STEPS, Options, checked_times
from ..integrate.polynomial import PolynomialSystem
from ..integrate.signal import Signal
from ..integrate.solution import Solution, Status
from ..integrate.solve import integrate
from ..limits import MAX_RESULT_VALUES, check_size
from ..model.inputs import counted_times, parameter_terms, warn_if_extrapolating
from ..model.prediction import Prediction
from ..modelfile import Record, as_state, from_state, present, write_record
from ..space.grid import Grid
from ..space.layout import Layout
from ..tensors import Array, as_tensor, by_blocks, positive
from .basis import Basis, Scaled
from .checks import checked_fields, warn_at_ends, warn_if_unfamiliar
from .features import Features, Penalty
from .storage import parts_of, record_of

_SETTINGS = ("delta", "rtol", "penalty", "time_step", "report")
_STORED = "stored_"  # starts the keys of a state_dict that are no parameters


class ReducedModel(nn.Module):
    """An ODE for the amplitudes a of a few modes and the shifts c of the field that they make:

        [f; g] = W features(a, parameters),    S(a) c' = -g,    a' = f + sum_k c'_k C_k a.

    Get one from `fit`, `galerkin`, `reproject`, `refine` or `load_model`. It is float64 throughout.

    Attributes:
        weights: W, as (term, monomial, rank + shifts). Call `requires_grad_()` to get its gradients.
        delta: the safeguard, which replaces 1 / s by s / (s^2 + delta) in the shift's speed.
        rtol: the default tolerance, which follows the model's accuracy.
        penalty: that of the regression, if there was one.
        time_step: for a discrete-time model, the time that one application of the map covers.
        report: what fitting found and warned of, as plain JSON values.
    """

    def __init__(self, basis: Basis, features: Features, weights: Tensor, delta: float = 0.0) -> None:
        super().__init__()
        self.basis, self.features = basis, features
        self.weights = nn.Parameter(weights.detach().contiguous(), requires_grad=False)
        self.delta = positive(delta, "delta", zero=True)
        self.rtol = 1e-5
        self.penalty: Penalty | None = None
        self.time_step: float | None = None
        self.report: dict[str, Any] = {}
        self.time_mean: Tensor | None = None  # ([field,] *space): the time mean of the training data

    @property
    def rank(self) -> int:
        return self.basis.rank

    @property
    def shifts(self) -> int:
        return self.basis.template.shifts

    @property
    def symmetries(self) -> tuple[str, ...]:
        """What each shift is: "x", "y" or "z" for a distance along that axis, or "phase" for an angle."""
        return self.basis.template.symmetries

    @property
    def layout(self) -> Layout:
        return self.basis.layout

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @property
    def modes(self) -> Tensor:
        """(rank, [field,] *space), in the fields' units. They describe the fields less any offset."""
        return self.layout.unpack(self.basis.modes)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.features.names

    def forward(self, t: Array, y: Array, parameters: Array = None) -> Tensor:
        """dy/dt at states (..., rank + shifts), as torchdiffeq calls it. `parameters` is (member, p)."""
        if self.time_step is not None:
            raise InputError("a discrete-time model has no right-hand side; use integrate or predict")
        y = self._states(y)
        points = y.reshape(len(y) if y.ndim > 1 else 1, -1, y.shape[-1])
        theta = parameter_terms(self.features, parameters, len(points), None)
        if len(theta) != len(points):  # type: ignore[arg-type]
            raise InputError("parameters has more rows than y has members; give y one state for each")
        return self.system(theta).rhs(points[..., 0], points).reshape(y.shape)

    def encode(self, u: Array) -> Tensor:
        """Align and project fields ([member,] [field,] *space), giving states (member, rank + shifts)."""
        y, outside, distance = self.basis.encode(checked_fields(self.basis, u))
        warn_if_unfamiliar(self.basis, outside, distance)
        return y

    def decode(self, y: Array) -> Tensor:
        """States (..., rank + shifts) to fields (..., [field,] *space)."""
        y = self._states(y)
        self._check_room(y.shape[:-1])

        def fields(states: Tensor) -> Tensor:
            return self.layout.restore(self.basis.decode(states))

        if y.ndim < 2 or not y.numel() or in_transform() or is_tracked(y):
            return fields(y)
        # Blocks keep the temporaries in cache, which more than halves the time for large fields.
        return by_blocks(fields, y.flatten(0, -2), width=self.basis.modes[0].numel()).unflatten(0, y.shape[:-1])

    def integrate(
        self,
        y0: Array,
        t: Array,
        parameters: Array = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        method: str = "auto",
        backend: str = "auto",
        min_step: float = 0.0,
        max_step: float | None = None,
        max_steps: int = MAX_STEPS,
    ) -> Solution:
        """Integrate states ([member,] rank + shifts) from the time t[0].

        Args:
            t: numbers or, if the training times had a unit, also dates or durations.
            parameters: (member, p) constants, (member, time, p) inputs sampled at `t`, or a `Signal`.
            rtol: default `self.rtol`. A shift's error is held to this fraction of a radian of the template.
            atol: for the amplitudes. Default: rtol / 1000 times the RMS of the training data.
            method: "auto" gives each member "tsit5", or "radau" if it proves stiff. See `solve` for the others.
            backend: "numba", "torch", or "auto" for Numba on the CPU and PyTorch elsewhere.

        The other options are those of `solve`. Gradients reach `y0`, `parameters` and `weights`, if they
        require them.
        """
        y0 = torch.atleast_2d(self._states(y0))
        if y0.ndim != 2 or not len(y0):
            raise InputError(f"y0 must be (member, {y0.shape[-1]}), but has shape {tuple(y0.shape)}")
        t = checked_times(counted_times(self.layout.clock, t), len(y0), y0.device)
        theta = parameter_terms(self.features, parameters, len(y0), t)
        warn_if_extrapolating(self.features, parameters)
        y0 = y0.expand(len(theta.t if isinstance(theta, Signal) else theta), -1)
        options = solver_options(self.basis, self.rtol if rtol is None else rtol, atol, min_step, max_step, max_steps)
        if self.time_step is not None:
            return iterate(self.system(theta), y0, t, self.time_step, options)
        solution = integrate(self.system(theta), y0, t, options, method, backend)
        warn_at_ends(self.basis.template, solution.t, solution.y[..., self.rank :])
        # A start without a phase lies on the slice's singularity. The solver sees only a speed that is not finite.
        singular = (solution.status == Status.DIVERGED) & self.basis.is_singular(y0[:, : self.rank].detach())
        return replace(solution, status=solution.status.masked_fill(singular, Status.STALLED))

    def predict(self, u0: Array, t: Array, parameters: Array = None, **options: Any) -> Prediction:
        """Forecast from fields ([member,] [field,] *space) at the time t[0], with `integrate`'s options."""
        layout = self.layout
        y0, t = self.encode(u0), counted_times(layout.clock, t)
        self._check_room((len(y0), checked_times(t, len(y0), y0.device).shape[-1]))
        solution = self.integrate(y0, t, parameters, **options)
        u, shift = self.decode(solution.y), solution.y[..., self.rank :]
        return Prediction(solution.t, u, shift, solution.status, solution.failed_at, layout, self.symmetries)

    def operators(self, parameters: Array = None) -> dict[str, Tensor]:
        """The operators under the paper's letters, at one set of parameter values.

        "A" (rank, rank) and "B" (rank, rank, rank), then "p", "Q", "C" and "s", each with a first axis that
        counts the shifts ("s" has two). Constant terms are "A0" and "p0", and cubic ones "B3" and "Q3".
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained safetensors file, which appears whole or not at all."""
        write_record(self._record(), path)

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

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        record = self._record()
        del record.tensors["weights"]
        destination.update(as_state(record, prefix + _STORED, self.weights.device))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Become the model that was saved, whatever its rank or grid, on this one's device."""
        weights, stored = state_dict.get(prefix + "weights"), prefix + _STORED
        if any(key.startswith(stored) for key in state_dict):
            try:
                record = from_state(state_dict, stored) | Record({}, {"weights": state_dict[prefix + "weights"].cpu()})
                donor = self.from_record(record)
            except (KeyError, TypeError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"this state_dict is incomplete or altered ({error}); load it as it was saved, in float64"
                ) from error
            self._become(donor.to(self.weights.device))
        elif weights is not None and weights.shape == self.weights.shape:
            warn(
                "no_basis",
                "This state_dict holds weights but no basis, so forecasts are right only if this model has the modes "
                "that they were fitted in. Use load_model on the model's file, or save the state_dict again.",
            )
        own = {key: value for key, value in state_dict.items() if not key.startswith(stored)}
        super()._load_from_state_dict(own, prefix, *arguments)

    def _become(self, other: "ReducedModel") -> None:
        """Take all but the values of the weights, whose parameter stays the one that optimizers hold."""
        for name in ("basis", "features", "time_mean", *_SETTINGS):
            setattr(self, name, getattr(other, name))
        if self.weights.shape != other.weights.shape:
            self.weights.data, self.weights.grad = torch.empty_like(other.weights), None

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
        return other

    def _states(self, y: Array) -> Tensor:
        y = as_tensor(y, "y", self.weights.device)
        if y.shape[-1:] != (self.rank + self.shifts,):
            raise InputError(
                f"a state has {self.rank} amplitudes and {self.shifts} shift(s), but y has shape "
                f"{tuple(y.shape)}; get states from encode"
            )
        return y

    def _check_room(self, leading: tuple[int, ...]) -> None:
        remedy = "take fewer members or times at once, or use python -m sropinf_torch.evaluate"
        check_size((*leading, *self.layout.channel_shape), "the forecast", remedy, MAX_RESULT_VALUES)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to` and its kin come through here. The basis is no buffer, and must follow the weights."""
        probe = fn(self.weights.new_empty(0))
        if probe.dtype != torch.float64:
            raise InputError(f"a reduced model must stay float64, not {probe.dtype}; cast its results instead")
        self.basis, self.features = self.basis.to(probe.device), self.features.to(probe.device)
        self.time_mean = None if self.time_mean is None else self.time_mean.to(probe.device)
        return super()._apply(fn, recurse)


def solver_options(
    basis: Scaled,
    rtol: float,
    atol: float | None = None,
    min_step: float = 0.0,
    max_step: float | None = None,
    max_steps: int = MAX_STEPS,
    bound: float = 1e6,
) -> Options:
    """Tolerances for a basis's states. A member has diverged at `bound` times the training amplitude."""
    rank, rtol = basis.rank, positive(rtol, "rtol")
    atol = 1e-3 * rtol * basis.amplitude if atol is None else positive(atol, "atol")
    # Against |c|, a shift's error would depend on where the field starts, and so would the whole forecast.
    radians = basis.template.wavelengths() / (2 * math.pi)
    absolute = torch.cat([radians.new_full((rank,), atol), rtol * radians])
    options = Options.checked(absolute, rtol, absolute, min_step, max_step, max_steps)
    amplitudes = torch.arange(len(absolute), device=absolute.device) < rank
    limit = torch.where(amplitudes, bound * basis.amplitude, options.bound)
    return replace(options, rtol=options.rtol * amplitudes, bound=limit)


def _symmetric(weights: Tensor, rank: int, degree: int) -> Tensor:
    """(state, rank, ..., rank): each monomial's coefficient, shared equally among its orderings."""
    index = {term: i for i, term in enumerate(monomial_table(rank, max(degree, 1)).terms)}
    places = torch.tensor(
        [index[tuple(sorted(term))] for term in product(range(rank), repeat=degree)], device=weights.device
    )
    return (weights[places] / places.bincount()[places, None]).T.reshape(-1, *[rank] * degree)
