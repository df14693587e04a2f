"""The interface that commands, scores and figures use, whichever kind of model they have."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..autodiff import is_differentiated
from ..errors import InputError, ignoring_warnings
from ..integrate.signal import Signal
from ..integrate.solution import Solution
from ..integrate.step_control import checked_times
from ..limits import MAX_RESULT_VALUES, check_size
from ..modelfile import Record, write_record
from ..schemas import checked
from ..space.layout import Layout
from ..space.snapshots import Snapshots
from ..space.stencil import Stencil
from ..space.symmetry import symmetries_of
from ..tensors import Array, as_tensor, by_blocks, evenly, whole
from .draws import Draws, smooth_channels
from .field_range import FieldRange
from .inputs import (
    checked_record,
    checked_states,
    counted_times,
    last_snapshots,
    parameter_terms,
    warn_if_extrapolating,
)
from .parameters import ParameterRange
from .plan import Plan, Start
from .prediction import Prediction
from .reports import Report, skill_in
from .solver import Solver

KINDS: dict[str, type["Model"]] = {}  # A kind enters itself here when its class is defined.
_PROBE_STEP, _PROBE_RTOL = 1e-5, 1e-12  # of the time scale; this balances the error of the difference against rounding
_CHECKED_TIMES = 16  # of a forecast, against the training range; decoding them all could cost more than the solver


class Model(ABC):
    """A model encodes fields as states, advances a batch of states, and decodes them.

    A state is a real vector, whose last entries are its shifts under the `symmetries`. A new kind of model sets the
    attributes below and writes the abstract methods, which receive checked float64 tensors on its device.
    Users may rely only on the members that docs/api.md lists. The others serve the package itself.

    Attributes:
        kind: names the class in a model file, and is the model's name in a run.
        layout: the grid and the fields.
        parameter_range: the parameters that it takes, with the range of their training values.
        report: what learning found and warned of, as plain JSON values.
        field_range: the extremes of the training fields, if they are known. A forecast beyond them gets a warning.
        time_mean: ([field,] *space), the time mean of the training data, if it is known.
        time_step: for a model in discrete time, the time that one step covers.
        memory: how many of a record's last snapshots a forecast depends on.
    """

    kind: ClassVar[str]
    layout: Layout
    parameter_range: ParameterRange
    report: Report
    field_range: FieldRange | None = None
    time_mean: Tensor | None = None
    time_step: float | None = None
    memory: int = 1
    to: Callable[..., Self]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    @property
    @abstractmethod
    def _state_size(self) -> int: ...

    @abstractmethod
    def _encode(self, u: Tensor) -> Tensor:
        """Map fields (member, [field,] *space) to states (member, state)."""

    @abstractmethod
    def _advance(self, y0: Tensor, t: Tensor, theta: Tensor | Signal, **settings: Any) -> Solution:
        """Advance states from t[..., 0]. `theta` holds each member's terms, as `ParameterRange.theta` gives them."""

    @abstractmethod
    def _decode(self, y: Tensor) -> Tensor:
        """Map states (..., state) to fields (..., [field,] *space). A state of NaN gives a field of NaN."""

    @abstractmethod
    def _record(self) -> Record:
        """Return all that `from_record` needs."""

    @classmethod
    @abstractmethod
    def from_record(cls, record: Record) -> Self:
        """Rebuild a model, on the CPU, from the contents of its file."""

    def _begin(self, u: Tensor, record: Snapshots | None) -> Start:
        """Start a forecast from the fields u. If they end the runs of a record, a model with memory reads that too."""
        return Start(self._encode(u))

    def _default_settings(self, rtol: float | None) -> dict[str, Any]:
        """Return the options of `Solver` that this model honours, with their defaults when `rtol` is asked for."""
        return {}

    def _calibrated_settings(self, method: str) -> dict[str, Any]:
        """Return the options that replace the defaults, if the model has measured what accuracy it needs."""
        return {}

    def _decode_at(self, y: Tensor, stencil: Stencil) -> Tensor:
        """Map states (member, state) to values (member, [field,] point). A model may do so without whole fields."""
        return stencil(self._decode(y))

    def _rate(self, y: Tensor, theta: Tensor) -> Tensor:
        """Return dy/dt at states (member, point, state). A model that does not say has it from two short steps."""
        flat, theta = y.flatten(0, 1), theta.repeat_interleave(y.shape[1], 0)
        settings, step = self._default_settings(_PROBE_RTOL), torch.full_like(flat[:, :1], _PROBE_STEP)
        for _ in range(2):  # The first pass measures the time scale.
            here, near, far = self._advance(flat, step * y.new_tensor([0, 1, 2]), theta, **settings).y.unbind(1)
            rate = (4 * (near - here) - (far - here)) / (2 * step)
            scale = (flat.norm(dim=1, keepdim=True) / rate.norm(dim=1, keepdim=True)).nan_to_num(1.0)
            step = _PROBE_STEP * scale.clamp(_PROBE_STEP, _PROBE_STEP**-0.5)
        return rate.reshape(y.shape)

    def _move(self, y: Tensor, amounts: Tensor) -> Tensor:
        """Shift states (..., state) by amounts (..., invariance), whose leading dimensions are the same."""
        return y + torch.nn.functional.pad(amounts, (self._state_size - self.shifts, 0))

    def _training_states(self) -> Tensor | None:
        """Return some states (sample, state) of the training data, if the model keeps any."""
        return None

    def _shift_range(self) -> Tensor:
        """Return the least and the greatest amounts (2, invariance) by which a training state may be found shifted."""
        grid = self.layout.grid
        periods = grid.weights.new_tensor([action.length for action in symmetries_of(grid, self.invariances)])
        return torch.stack([0 * periods, periods])

    def as_layers(self, change: Tensor) -> Tensor | None:
        """Map changes of state (..., state) linearly to real fields (..., layer, *space), or return None if it cannot.

        The layers are one or more sets of channels. With them, a filter that has few members corrects each part of the
        domain from the readings near it.
        """
        return None

    def from_layers(self, layers: Tensor) -> Tensor:
        """Undo `as_layers`."""
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        """Return the model's size and main findings as plain values. They are its entry in metrics.json."""
        return {"rank": None, "shifts": self.shifts}

    def describe(self) -> str:
        """Return a few sentences on what was learned."""
        return f"a model with {self._state_size} values in its state."

    @property
    def symmetries(self) -> tuple[str, ...]:
        """What each shift is: "x", "y" or "z" for a distance along that axis, or "phase" for an angle."""
        return ()

    @property
    def invariances(self) -> tuple[str, ...]:
        """The shifts that commute with the dynamics, named as `symmetries` are. A state need have no entry for them."""
        return self.symmetries

    @property
    def shifts(self) -> int:
        """The number of symmetries that are removed."""
        return len(self.symmetries)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters and inputs, in the order in which forecasts take them."""
        return self.parameter_range.names

    def solver_settings(self, *, calibrated: bool = True, **options: Any) -> dict[str, Any]:
        """Return the options that `integrate` would work with. One that the model cannot honour is refused.

        With `calibrated=False` they are the plain ones, which serve derivatives and inputs that vary in time.
        """
        solver = checked(Solver, options)
        given, defaults = solver.given(), self._default_settings(solver.rtol)
        if solver.precision == "float64" and "precision" not in defaults:  # It has no other.
            del given["precision"]
        if refused := [name for name in given if name not in defaults]:
            known = f"only {', '.join(defaults)}" if defaults else "no options"
            raise InputError(f"this model cannot honour {' or '.join(refused)}, as its solver takes {known}; omit it")
        if calibrated and solver.rtol is None and solver.atol is None:
            defaults |= self._calibrated_settings(solver.method)
        return defaults | given

    def encode(self, u: Array) -> Tensor:
        """Map fields ([member,] [field,] *space) to states (member, state). A record gives those at its end.

        Example:
            y0 = model.encode(data.u[:, 0])
        """
        return _start(self, u).y

    def integrate(self, y0: Array, t: Array, parameters: Array = None, **options: Any) -> Solution:
        """Advance states ([member,] state) from the time t[0], each member with its own steps and status.

        Args:
            t: numbers or, if the training times had a unit, also dates or durations.
            parameters: (member, p) constants, (member, time, p) inputs sampled at `t`, or a `Signal`.
            rtol, atol: the error allowed in a step. Without either, a reduced model measures once how loose they
                may be for the solver to err by under a tenth of its own error. Otherwise the defaults are the model's
                `rtol`, and rtol / 1000 times the RMS of the training data. An equation takes `atol` as a share of it.
            precision: of a reduced model's products: "float64", "float32", or "auto" for float32 where that
                measurement allows it. States are float64, as is everything under gradients or tight tolerances.
            method: for a reduced model, "auto" gives each member "tsit5", or "radau" if it proves stiff.
            backend: "numba", "torch", or "auto" for Numba on the CPU and PyTorch elsewhere.

        The other options are those of `solve`. Gradients reach `y0`, `parameters` and any weights that require them.

        Example:
            solution = model.integrate(model.encode(u0), t, rtol=1e-6)  # .y is (member, time, state)
        """
        solution = self.advance(y0, t, parameters, **options)
        if self.field_range is not None:
            self.field_range.warn_if_left(self.layout, self._decode(_sampled(solution)))
        return solution

    def advance(self, y0: Array, t: Array, parameters: Array = None, **options: Any) -> Solution:
        """Integrate without comparing the fields with the training range, which would slow many short calls."""
        y0 = torch.atleast_2d(self._states(y0))
        if y0.ndim != 2 or not len(y0):
            raise InputError(f"y0 must be (member, {y0.shape[-1]}), but has shape {tuple(y0.shape)}")
        t = checked_times(counted_times(self.layout.clock, t), len(y0), y0.device)
        theta = parameter_terms(self.parameter_range, parameters, len(y0), t)
        warn_if_extrapolating(self.parameter_range, parameters)
        y0 = y0.expand(len(theta.t if isinstance(theta, Signal) else theta), -1)
        _check_room((len(y0), t.shape[-1], y0.shape[1]))
        # A calibration measures the error of forecasts at constant parameters, and says nothing of derivatives.
        is_covered = not (isinstance(theta, Signal) or is_differentiated(y0, theta))
        return self._advance(y0, t, theta, **self.solver_settings(calibrated=is_covered, **options))

    def decode_at(self, y: Array, at: Array) -> Tensor:
        """Map states (..., state) to values (..., [field,] point) at positions (point, axis), or (point,) on a line."""
        y, stencil = self._states(y), at if isinstance(at, Stencil) else Stencil.checked(self.layout.grid, at)
        values = self._decode_at(y.reshape(-1, y.shape[-1]), stencil)
        return values.reshape(*y.shape[:-1], *values.shape[1:])

    def decode(self, y: Array) -> Tensor:
        """Map states (..., state) to fields (..., [field,] *space), in the units of the training data.

        Example:
            projection = model.decode(model.encode(u0))
        """
        y, shape = self._states(y), torch.Size(self.layout.channel_shape)
        _check_room((*y.shape[:-1], *shape))
        if y.ndim < 2 or not y.numel() or is_differentiated(y):
            return self._decode(y)
        # Blocks keep the temporaries in cache, which more than halves the time for large fields.
        return by_blocks(self._decode, y.flatten(0, -2), width=shape.numel()).unflatten(0, y.shape[:-1])

    def rate(self, y: Array, parameters: Array = None) -> Tensor:
        """Return dy/dt at states (..., state). `parameters` is (member, p), where members run along the first axis."""
        if self.time_step is not None:
            raise InputError("a discrete-time model has no right-hand side; use integrate or predict")
        y = self._states(y)
        points = y.reshape(len(y) if y.ndim > 1 else 1, -1, y.shape[-1])
        theta = parameter_terms(self.parameter_range, parameters, len(points), None)
        if not isinstance(theta, Tensor) or len(theta) != len(points):
            raise InputError("parameters has more rows than y has members; give y one state for each")
        return self._rate(points, theta).reshape(y.shape)

    def move(self, y: Array, amounts: Array) -> Tensor:
        """Return the states (..., state) of the fields u(x - amount), turned by any phase.

        `amounts` is (..., invariance), in the units of the axes and in radians, and broadcasts against the states.
        """
        y, amounts = self._states(y), as_tensor(amounts, "amounts", self.layout.grid.device)
        if amounts.shape[-1:] != (len(self.invariances),):
            raise InputError(
                f"amounts has shape {tuple(amounts.shape)}; end it with one entry for each of this model's "
                f"invariances, which are: {', '.join(self.invariances) or 'none'}"
            )
        leading = np.broadcast_shapes(y.shape[:-1], amounts.shape[:-1])
        return self._move(y.expand(*leading, -1), amounts.expand(*leading, -1)) if self.invariances else y

    def draw_states(self, count: int, seed: int = 0) -> Tensor:
        """Return plausible states (count, state): those of the training data, at random positions.

        A model that keeps none gives smooth random fields about its time mean, which it should first be run on from.
        """
        layout, count = self.layout, whole(count, "count")
        draws = Draws(whole(seed, "seed", 0), layout.grid.device)
        with ignoring_warnings():
            if (known := self._training_states()) is not None:
                y = known[draws.choice(len(known), count)]
            else:
                u = layout.unpack(smooth_channels(layout, count, draws) / math.sqrt(1 + layout.is_complex))
                y = self._encode(u if self.time_mean is None else u + self.time_mean)
        low, high = self._shift_range()
        return self.move(y, low + (high - low) * draws.uniform(count, len(low)))

    def predict(self, u0: Array, t: Array, parameters: Array = None, **options: Any) -> Prediction:
        """Forecast from some fields, or continue a record. The options are those of `integrate`.

        Args:
            u0: fields ([member,] [field,] *space) at the time t[0]. Or a record, as `Snapshots`, whose runs are each
                continued from their end.
            t: (time,) or (member, time), in the training data's unit, or dates. For a record they count as its own
                times do, and lie at or after its end.
            parameters: as in `integrate`. A record's constant parameters carry over.

        Example:
            forecast = model.predict(data, data.t[-1] + torch.arange(1, 11))
        """
        plan = planned(self, u0, t, parameters)
        _check_room((len(plan.start.y), plan.t.shape[-1], *self.layout.channel_shape))
        times, before = plan.solver_times(0, plan.t.shape[-1])
        solution = self.integrate(plan.start.y, times, plan.parameters, **options)
        y, skill = solution.y[:, before:], skill_in(self.report, plan.start.is_short)
        u, shift = plan.start.finish(self.decode(y), plan.leads), y[..., self._state_size - self.shifts :]
        outcome = solution.status, solution.failed_at
        return Prediction(plan.t, u, shift, *outcome, plan.layout, self.symmetries, skill, plan.leads)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained safetensors file, which appears whole or not at all.

        Example:
            model.save("model.safetensors")
        """
        write_record(self._record() | Record({"kind": self.kind}, {}), path)

    def _states(self, y: Array) -> Tensor:
        y = as_tensor(y, "y", self.layout.grid.device)
        if y.shape[-1:] != (self._state_size,):
            raise InputError(
                f"a state has {self._state_size - self.shifts} amplitudes and {self.shifts} shift(s), but y has shape "
                f"{tuple(y.shape)}; get states from encode"
            )
        return y


def planned(model: Model, source: Array, t: Array, parameters: Array) -> Plan:
    """Check the arguments of `predict`, and encode its start."""
    return Plan.of(_start(model, source), model.layout, source, t, parameters, bool(model.parameter_names))


def _start(model: Model, source: Array) -> Start:
    record = None
    if isinstance(source, Snapshots):
        names = model.parameter_names if model.parameter_names and source.parameter_names else source.parameter_names
        record = checked_record(model.layout, names, source, "the record")
        source = last_snapshots(record)
    return model._begin(checked_states(model.layout, source), record)  # noqa: SLF001


def _sampled(solution: Solution) -> Tensor:
    """Return the states at some of the times, from first to last. A failed member gives only its start."""
    y = solution.y.detach()
    y = y[:, evenly(y.shape[1], _CHECKED_TIMES)]
    return torch.where((solution.status > 0)[:, None, None], y[:, :1], y)


def _check_room(shape: tuple[int, ...]) -> None:
    remedy = "take fewer members or times at once, or use the command sropinf evaluate"
    check_size(shape, "the forecast", remedy, MAX_RESULT_VALUES)
