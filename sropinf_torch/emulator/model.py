"""The emulator: a step in discrete time that reads the last few snapshots, one wavenumber at a time."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..errors import warn
from ..integrate.signal import Signal
from ..integrate.solution import Solution
from ..model.field_range import FieldRange
from ..model.module import ModelModule
from ..model.parameters import ParameterRange
from ..model.plan import Start
from ..model.reports import Report, entries_of
from ..modelfile import Record, present
from ..numerals import percent
from ..space.layout import Layout
from ..space.snapshots import Snapshots
from ..space.symmetry import AXES
from ..tensors import Array, to_numpy
from . import hedge
from .basis import WaveBasis
from .lattice import NODES, lattice_of
from .recurrence import Design, Recurrence, step_terms
from .stepping import State, Stepper

MAX_STEPS = 1_000_000
_HISTORIES = 4  # Lost snapshots are filled in by steps that start this many memories back.
_UNFAMILIAR = 0.02  # A start may lose this share of itself to the basis, or three times what training snapshots lost.


class EmulatorReport(Report, total=False):
    """The manual's page on measured data explains these keys."""

    validation: str
    trials: list[dict[str, Any]]
    short_error: float | None
    projection_error: float


@dataclass(frozen=True)
class Settings:
    """All that describes an emulator but its arrays."""

    design: Design
    penalties: list[float]  # one for each stage
    time_step: float
    has_inputs: bool
    sizes: list[int]  # the regressors of each stage, and then of each of the starter's
    grows: bool = True  # as in `Stepper`
    hedges: list[list[list[float]]] = field(default_factory=lambda: [hedge.WHOLE] * 2)  # from a record; from less


class Emulator(ModelModule):
    """A model that regresses the next snapshot on the last few. Get one from `emulate` or `load_model`.

    `integrate` applies that step alone. `predict` also lets the forecast give way to the last snapshot and to the mean,
    at the lead times where those did better in validation.

    Attributes:
        memory: how many of a record's last snapshots a step reads.
        time_step: the time that one step covers, in the training data's unit. Other times are interpolated.
        weights: (wave, regressor, mode), with a last axis for the real and imaginary parts if the basis has waves.
            Call `requires_grad_()` to get its gradients.
        report: what validation chose, found and warned of, as plain JSON values.

    Example:
        emulator = sr.emulate(data)
        forecast = emulator.predict(data, data.t[-1] + emulator.time_step * torch.arange(1, 21))
    """

    kind = "emulator"
    report: EmulatorReport
    time_step: float

    def __init__(
        self,
        basis: WaveBasis,
        origin: Tensor,
        trained: ParameterRange,
        weights: Tensor,
        settings: Settings,
        landmarks: Tensor | None = None,
    ) -> None:
        super().__init__(torch.view_as_real(weights) if weights.is_complex() else weights)
        self._basis, self._origin, self._settings = basis, origin, settings
        self.layout, self.parameter_range, self._landmarks = basis.layout, trained, landmarks
        self.memory, self.time_step = settings.design.memory, settings.time_step
        if self.weights.shape != (basis.shape[0], sum(settings.sizes), basis.shape[1], *[2] * bool(basis.dims)):
            raise ValueError("its arrays do not fit together")

    def forward(self, y: Array, parameters: Array = None) -> Tensor:
        """Advance states (member, state) by one step. `parameters` is (member, p)."""
        return self.integrate(y, [0, self.time_step], parameters).y[:, -1]

    @property
    def _stepper(self) -> Stepper:
        settings, design = self._settings, self._settings.design
        weights = torch.complex(*self.weights.unbind(-1)) if self._basis.dims else self.weights
        stages, count = list(weights.split(settings.sizes, 1)), max(design.stages, 1)
        return Stepper(Recurrence.of(self._basis, design), stages[:count], stages[-count:], settings.grows)

    @property
    def _state_size(self) -> int:
        stepper = self._stepper
        return (1 + stepper.lags) * stepper.snapshot_size + 2

    @property
    def invariances(self) -> tuple[str, ...]:
        """The periodic axes that have waves, unless each point has a mean of its own."""
        lengths, dims = self.layout.grid.length, () if self._settings.design.steady else self._basis.dims
        return tuple(AXES[len(lengths) + dim] for dim in dims if lengths[dim] is not None)

    def _move(self, y: Tensor, amounts: Tensor) -> Tensor:
        state = self._stepper.unpacked(y)
        turn = torch.exp(-1j * (amounts @ self._basis.wavenumbers()))[..., None]
        return state._replace(current=state.current * turn, history=state.history * turn.unsqueeze(-3)).packed()

    def as_layers(self, change: Tensor) -> Tensor:
        channels = self._basis.expand(self._stepper.snapshots(change[..., :-2]))
        return channels.flatten(change.ndim - 1, change.ndim)

    def from_layers(self, layers: Tensor) -> Tensor:
        shape = self.layout.channel_shape
        z = self._basis.project(layers.unflatten(-len(shape), (-1, shape[0])))
        still = layers.new_zeros(z.shape[:-3])
        return State(z[..., 0, :, :], z[..., 1:, :, :], still, still).packed()

    def _training_states(self) -> Tensor | None:
        return self._landmarks

    def _project(self, u: Tensor) -> Tensor:
        return self._basis.project(self.layout.pack(u) - self._origin)

    def _encode(self, u: Tensor) -> Tensor:
        z = self._project(u)
        history = torch.cat([z[:, None], z.new_zeros(len(z), self._stepper.lags - 1, *z.shape[1:])], 1)
        return State(z, history, self._origin.new_zeros(len(z)), self._origin.new_ones(len(z))).packed()

    def _decode(self, y: Tensor) -> Tensor:
        stepper = self._stepper
        z = stepper.snapshots(y[..., : stepper.snapshot_size])[..., 0, :, :]
        return self.layout.unpack(self._origin + self._basis.expand(z))

    def _begin(self, u: Tensor, record: Snapshots | None) -> Start:
        y = self._encode(u) if record is None else State(self._project(u), *self._history(record)).packed()
        start = self.layout.pack(u) - self._origin
        missed, is_short = start - self._basis.expand(self._basis.project(start)), y[:, -1:] < self.memory
        self._warn_of_start(y[:, -1].detach(), (self.layout.energy(missed) / self.layout.energy(start)).detach().sqrt())
        full, short = (self.time_step * hedge.reach(table) for table in self._settings.hedges)
        reach = None if math.isinf(min(full, short)) else torch.where(is_short, short, y.new_tensor(full))
        return Start(y, bool(is_short.any()), reach, partial(self._hedged, start, missed, is_short))

    def _history(self, record: Snapshots) -> tuple[Tensor, Tensor, Tensor]:
        """Return the history, phase and count at the end of each run."""
        stepper, runs = self._stepper, [self._recent(record, run) for run in range(len(record))]
        z, theta, is_known, phases = zip(*runs, strict=True)
        z_rows, theta_rows, known_rows = (_padded_in_front(parts) for parts in (z, theta, is_known))
        history, count = stepper.filled(z_rows, to_numpy(known_rows), self._terms(theta_rows))
        return history, count.new_tensor(phases), count

    def _recent(self, record: Snapshots, run: int) -> tuple[Tensor, Tensor, Tensor, float]:
        """Return a run's last coordinates and parameter terms at even times, which are known, and the final phase."""
        t, lags = to_numpy(record.timetable.times[run, : record.counts[run]]), self._stepper.lags
        first = int(np.searchsorted(t, t[-1] - (_HISTORIES * lags + NODES) * self.time_step))
        lattice = lattice_of(t[first:], self.time_step)
        if lattice.is_known[-lags:].all():
            lattice = lattice.last(lags)
        elif self.parameter_names and record.parameters is None:  # Without parameters no step can fill a gap.
            lattice = lattice.last(int(lattice.is_known[::-1].argmin()) or 1)
        used, lattice = lattice.compacted()
        values = self._origin.new_zeros(len(used), len(self.parameter_names))
        if self.parameter_names and record.parameters is not None:
            values = values + (own if (own := record.parameters[run]).ndim == 1 else own[(first + used).tolist()])
        rows = self._project(record.read(run, first + used)), self.parameter_range.affine(values)
        z, theta = map(lattice.sample, rows)
        return z, theta, torch.as_tensor(lattice.is_known, device=z.device), (t[-1] - lattice.t[-1]) / self.time_step

    def _warn_of_start(self, count: Tensor, missed: Tensor) -> None:
        report = self.report
        if short := int((count < self.memory).sum()):
            errors = (percent(report.get(key)) for key in ("short_error", "continued_error"))  # type: ignore[arg-type]
            warn(
                "short_history",
                f"forecast(s) start from fewer than the {self.memory} snapshots that this emulator remembers, and "
                "begin with a memory of 1. In validation that erred by {} of the fluctuation, against {} with its "
                "whole memory. Continue a longer record, or learn with a memory of 1.".format(*errors),
                short,
                len(count),
            )
        if far := int((missed > max(_UNFAMILIAR, 3 * report.get("projection_error", 0.0))).sum()):
            warn(
                "unfamiliar_start",
                f"initial state(s) lie far from the basis: up to {float(missed.nan_to_num().max()):.1%} of one is "
                "outside it, and the step does not see that part. The forecast may be poor; train on such states.",
                far,
                len(count),
            )

    def _hedged(self, start: Tensor, missed: Tensor, is_short: Tensor, u: Tensor, leads: Tensor) -> Tensor:
        full, short = (hedge.shares_at(table, leads / self.time_step) for table in self._settings.hedges)
        shares = torch.where(is_short[..., None], short, full)
        a, b, c = shares.view(*shares.shape, *[1] * (start.ndim - 1)).unbind(2)
        change = a * (self.layout.pack(u) - self._origin) + b * start[:, None] + c * missed[:, None]
        return self.layout.unpack(self._origin + change)

    def _terms(self, theta: Tensor) -> Tensor:
        settings = self._settings
        return step_terms(theta[:, :-1], theta[:, 1:], settings.has_inputs, settings.design.parameter_degree)

    def _default_settings(self, rtol: float | None) -> dict[str, Any]:
        return {"max_steps": MAX_STEPS}

    def _advance(self, y0: Tensor, t: Tensor, theta: Tensor | Signal, **settings: Any) -> Solution:
        def terms(times: Tensor) -> Tensor:
            if isinstance(theta, Signal):
                return self._terms(theta(times))
            return self._terms(theta[:, None].expand(-1, 2, -1)).expand(-1, times.shape[1] - 1, -1)

        return self._stepper.advance(y0, t, self.time_step, terms, settings["max_steps"])

    def summary(self) -> dict[str, Any]:
        settings, design = self._settings, self._settings.design
        choices = {
            "basis": "wavenumbers" if self._basis.dims else "modes",
            "rank": None if self._basis.modes is None else design.rank,
            "memory": design.memory,
            "products": design.stages > 0,
            "stages": max(design.stages, 1),
            "steady": design.steady,
            "penalty": settings.penalties,
        }
        return choices | {"shifts": 0, "time_step": self.time_step} | entries_of(self.report, "short_error", "trials")

    def describe(self) -> str:
        (waves, rank), design = self._basis.shape, self._settings.design
        parts = [f"{waves} wavenumbers"] * bool(self._basis.dims) + [f"{rank} mode(s)"] * (
            self._basis.modes is not None
        )
        products = f", with products in {design.stages} stage(s)" * bool(design.stages)
        return (
            f"{' of '.join(parts)} and a memory of {self.memory}{products}. Validation error when continuing the "
            f"record: {percent(self.report.get('continued_error'))} of the fluctuation."
        )

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={self.summary()[key]!r}" for key in ("basis", "rank", "memory", "products", "stages"))

    def _record(self) -> Record:
        basis, trained = self._basis, self.parameter_range
        header = {"settings": asdict(self._settings), "wave_axes": basis.dims, "parameter_names": trained.names}
        tensors = {
            "weights": self.weights,
            "origin": self._origin,
            "landmarks": self._landmarks,
            "waves": basis.waves.double(),
            "modes": torch.view_as_real(basis.modes.resolve_conj())
            if basis.dims and basis.modes is not None
            else basis.modes,
            "mean": None if self.time_mean is None else self.layout.pack(self.time_mean),
            "parameter_low": trained.low,
            "parameter_high": trained.high,
        }
        own = self.layout.record() | Record(header | {"report": self.report}, present(tensors), version=3)
        return own if self.field_range is None else own | self.field_range.record()

    @classmethod
    def from_record(cls, record: Record) -> Self:
        header, tensors, layout = record.header, record.tensors, Layout.from_record(record)
        dims, modes = tuple(header["wave_axes"]), tensors.get("modes")
        modes = torch.view_as_complex(modes) if dims and modes is not None else modes
        settings = Settings(**header["settings"] | {"design": Design(**header["settings"]["design"])})
        trained = ParameterRange(tuple(header["parameter_names"]), tensors["parameter_low"], tensors["parameter_high"])
        basis = WaveBasis(layout, dims, tensors["waves"].long(), modes)
        model = cls(basis, tensors["origin"], trained, tensors["weights"], settings, tensors.get("landmarks"))
        model.report, model.field_range = header["report"], FieldRange.from_record(record)
        model.time_mean = layout.unpack(tensors["mean"]) if "mean" in tensors else None
        return model

    def _follow(self, device: torch.device) -> None:
        self._basis, self._origin = self._basis.to(device), self._origin.to(device)
        self.layout, self.parameter_range = self._basis.layout, self.parameter_range.to(device)
        self.time_mean, self._landmarks = (x if x is None else x.to(device) for x in (self.time_mean, self._landmarks))


def _padded_in_front(rows: Sequence[Tensor]) -> Tensor:
    return pad_sequence([row.flip(0) for row in rows], batch_first=True).flip(1)
