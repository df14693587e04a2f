"""The data in a model's coordinates, split into what trains and what validates."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import InputError
from ...rom.basis import Basis
from ...rom.model import ReducedModel
from ...space.grid import shifted
from ...space.snapshots import Snapshots, picked
from ..reduce.align import Aligned, align
from ..reduce.samples import Samples
from ..reduce.survey import checked_data
from ..regress.terms import parameter_rows, spans
from ..select.accuracy import Errors, Yardstick
from ..select.search import tolerance_for
from ..select.validation import Split, rollout_errors, spread

_MEMBERS = 100  # the most trajectories that are forecast after each epoch


class Score(NamedTuple):
    """Of whole forecasts. As a tuple it ranks models: by failures first."""

    failures: int
    error: float  # the mean relative error of the others

    @property
    def overall(self) -> float | None:
        return None if self.failures else self.error


@dataclass(frozen=True)
class Track:
    """Trajectories as `model` sees them. Only its weights vary from here on."""

    model: ReducedModel
    aligned: Aligned
    samples: Samples
    scored: Tensor  # (trajectory, time): True on an end of each trajectory, or on all of it

    @classmethod
    def of(cls, model: ReducedModel, data: Snapshots, scored: Tensor | None = None) -> "Track":
        aligned = _align_as_encoded(data, model.basis)
        return cls(model, aligned, Samples.of(aligned, model.basis), data.timetable.valid if scored is None else scored)

    @property
    def data(self) -> Snapshots:
        return self.samples.data

    @property
    def rtol(self) -> float:
        """Tight enough for the best model that these modes allow."""
        return tolerance_for(self.samples.projection_error)

    @property
    def split(self) -> Split:
        return Split(
            self.scored, spread(torch.arange(len(self.data), device=self.scored.device), _MEMBERS), self.scored
        )

    def member_errors(self, weights: Tensor) -> Tensor:
        model = self.model
        return rollout_errors(self.samples, model.features, weights[None], model.delta, self.split, self.rtol)[0]

    def errors(self, weights: Tensor, mean: Tensor) -> Errors:
        yardstick = Yardstick.of(self.data, self.samples.basis.layout, mean)
        return yardstick.errors(self.samples, [self.split], self.member_errors(weights).tolist())

    def score(self, weights: Tensor) -> Score:
        errors = self.member_errors(weights)
        sound = errors[errors.isfinite()]
        return Score(len(errors) - len(sound), float(sound.sum()) / max(len(sound), 1))


def make_tracks(
    model: ReducedModel, data: Snapshots, validation: Snapshots | None, share: float
) -> tuple[Track, Track | None, str | None]:
    """The training track, the validation track, and what the second one is in words."""
    data = _suited(model, data, "data")
    if validation is not None:
        return Track.of(model, data), Track.of(model, _suited(model, validation, "validation")), "given data"
    if not share:
        return Track.of(model, data), None, None
    if held := _spare_trajectories(model, data, share):
        others = [index for index in range(len(data)) if index not in held]
        return Track.of(model, data[others]), Track.of(model, data[held]), "other trajectories"
    early = data.timetable.until(1 - share)
    if int(early.sum(1).min()) < 2 or not bool((data.timetable.valid & ~early).any(1).all()):
        raise InputError(
            "a trajectory is too short to hold back its end; give validation, or set validation_share to 0"
        )
    training = Track.of(model, picked(data, range(len(data)), early))
    return training, Track.of(model, data, data.timetable.valid & ~early), "end of the window"


def _spare_trajectories(model: ReducedModel, data: Snapshots, share: float) -> list[int]:
    """Evenly spaced and away from the ends, where a sweep has its extremes. Empty if all are needed."""
    count = int(share * len(data) + 1e-9)
    held = [int((index + 0.5) * len(data) / count) for index in range(count)]
    rest = data[[index for index in range(len(data)) if index not in held]]
    return held if spans(model.features.theta(parameter_rows(rest))) else []


def _align_as_encoded(data: Snapshots, basis: Basis) -> Aligned:
    """A template harmonic above 1 fits in several places. Take the one that `predict` would start from."""
    aligned = align(data, basis.template)
    if len(basis.template.branches()) == 1:
        return aligned
    counts = torch.tensor(data.counts, device=aligned.u.device)
    starts = basis.encode(basis.layout.centre(data.u[:, 0]))[0][:, basis.rank :]
    offset = (starts - aligned.shift[counts.cumsum(0) - counts]).repeat_interleave(counts, 0)
    move = partial(shifted, basis.layout.grid)
    dudt = None if aligned.dudt is None else move(aligned.dudt, -offset)
    return replace(aligned, u=move(aligned.u, -offset), shift=aligned.shift + offset, dudt=dudt)


def _suited(model: ReducedModel, data: Snapshots, name: str) -> Snapshots:
    if not isinstance(data, Snapshots):
        raise InputError(f"{name} must be Snapshots, not {type(data).__name__}; use Snapshots(u, t, length=L)")
    data, layout = (
        checked_data(data.to(model.weights.device), model.report.get("offset") is not None),
        model.basis.layout,
    )
    if (shape := tuple(data.u.shape[2:])) != layout.shape:
        raise InputError(
            f"the snapshots of {name} have shape {shape} and the model's {layout.shape}; use the model's grid"
        )
    if not _same_points(data, model):
        raise InputError(f"{name} has another domain or other points than the model; use the model's grid")
    if data.clock is not None and layout.clock is not None and data.clock.unit != layout.clock.unit:
        raise InputError(f"{name} counts {data.clock.unit} and the model {layout.clock.unit}; convert its times")
    if data.u.is_complex() and not layout.is_complex:
        raise InputError(f"{name} is complex, but the model is real; fit a model to this data first")
    for kind, found, expected in (
        ("fields", data.field_names, layout.names),
        ("parameters", data.parameter_names, model.parameter_names),
    ):
        # Names are mere labels, unless they show that the order differs.
        if len(found) != len(expected) or (found != expected and set(found) == set(expected)):
            raise InputError(f"{name} has the {kind} {list(found)} and the model {list(expected)}; give it the model's")
    if min(data.counts) < 2:
        raise InputError(f"a trajectory of {name} has one snapshot, so nothing to forecast; leave it out")
    return data


def _same_points(data: Snapshots, model: ReducedModel) -> bool:
    """Up to the rounding of single precision."""
    if [length is None for length in data.grid.length] != [length is None for length in model.grid.length]:
        return False
    if not torch.equal(data.grid.weights == 0, model.grid.weights == 0):
        return False
    periods = zip(data.grid.periods, model.grid.periods, strict=True)
    points = zip(data.grid.x, model.grid.x, strict=True)
    return all(abs(found - expected) <= 1e-5 * expected for found, expected in periods) and all(
        bool((found - expected).abs().max() <= 1e-5 * expected.abs().max()) for found, expected in points
    )
