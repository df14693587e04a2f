"""The data in a model's coordinates, split into what trains and what validates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import InputError
from ...model.inputs import checked_record
from ...model.parameters import parameter_rows, spans
from ...model.splits import Split, spread
from ...model.verdict import Errors
from ...rom.basis import Basis
from ...rom.model import ReducedModel
from ...space.snapshots import Snapshots
from ..reduce.align import align, with_rates
from ..reduce.frames import Frame, frames_of
from ..reduce.samples import Samples, in_basis
from ..reduce.survey import Survey, checked_data, survey_of
from ..reduce.team import Reader
from ..select.accuracy import ErrorNorms
from ..select.validation import rollout_errors, tolerance_for

_MEMBERS = 100  # the most trajectories that are forecast after each epoch


class RolloutScore(NamedTuple):
    """Of whole forecasts. As a tuple it ranks models: by failures first."""

    failures: int
    error: float  # the mean relative error of the others

    @property
    def overall(self) -> float | None:
        return None if self.failures else self.error


@dataclass(frozen=True)
class Trajectories:
    """Trajectories as `model` sees them. Only its weights vary from here on."""

    model: ReducedModel
    samples: Samples
    scored: Tensor  # (trajectory, time): True on an end of each trajectory, or on all of it

    @classmethod
    def of(cls, model: ReducedModel, survey: Survey, scored: Tensor | None = None) -> "Trajectories":
        basis = model.basis
        (aligned,) = with_rates(align(survey, [_frame_as_encoded(survey, basis)], basis.rank, basis.modes))
        return cls(model, in_basis(aligned, basis), survey.data.timetable.valid if scored is None else scored)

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

    def errors(self, weights: Tensor) -> Errors:
        norms = ErrorNorms.of(self.samples.aligned)
        return norms.errors(self.samples, [self.split], self.member_errors(weights).tolist())

    def score(self, weights: Tensor) -> RolloutScore:
        errors = self.member_errors(weights)
        sound = errors[errors.isfinite()]
        return RolloutScore(len(errors) - len(sound), float(sound.sum()) / max(len(sound), 1))


def split_trajectories(
    model: ReducedModel, data: Snapshots, validation: Snapshots | None, share: float
) -> tuple[Trajectories, Trajectories | None, str | None]:
    """Return the trajectories that train, those that validate, and what the latter are in words."""
    survey = _suited(model, data, "data")
    survey = survey if model.time_mean is None else replace(survey, mean=model.time_mean)
    data = survey.data
    if validation is not None:
        given = replace(_suited(model, validation, "validation"), mean=survey.mean)
        return Trajectories.of(model, survey), Trajectories.of(model, given), "given data"
    if not share:
        return Trajectories.of(model, survey), None, None
    if bool((held := _spare_trajectories(model, data, share)).any()):
        training, spare = (Trajectories.of(model, survey.part(data.timetable.valid & runs)) for runs in (~held, held))
        return training, spare, "other trajectories"
    early = data.timetable.until(1 - share)
    if int(early.sum(1).min()) < 2 or not bool((data.timetable.valid & ~early).any(1).all()):
        raise InputError(
            "a trajectory is too short to hold back its end; give validation, or set validation_share to 0"
        )
    training = Trajectories.of(model, survey.part(early))
    return training, Trajectories.of(model, survey, data.timetable.valid & ~early), "end of the window"


def _spare_trajectories(model: ReducedModel, data: Snapshots, share: float) -> Tensor:
    """(trajectory, 1): True on some evenly spaced and away from the ends, where a sweep has its extremes.

    On none if all are needed.
    """
    count, valid = int(share * len(data) + 1e-9), data.timetable.valid
    spare = {int((index + 0.5) * len(data) / count) for index in range(count)}
    held = valid.new_tensor([[index in spare] for index in range(len(data))])
    return held & spans(model.features.theta(parameter_rows(data)[(valid & ~held)[valid]]))


def _frame_as_encoded(survey: Survey, basis: Basis) -> Frame:
    """A template harmonic above 1 fits in several places. Take the one that `predict` would start from."""
    (frame,), table = frames_of(survey, [basis.template]), survey.data.timetable
    if len(basis.template.branches()) == 1:
        return frame
    firsts = table.row_index[:, 0]
    starts = survey.at(firsts).reader.scan("encoding the starts", lambda u, _: basis.encode(basis.layout.centre(u))[0])
    offsets = starts[:, basis.rank :] - frame.shift[firsts]
    return replace(frame, shift=table.rows(frame.shift[table.row_index] + offsets[:, None]))


def _suited(model: ReducedModel, data: Snapshots, name: str) -> Survey:
    data = checked_record(model.layout, model.parameter_names, checked_data(data, name), name)
    survey = survey_of(Reader(data), without_flat=model.report.get("offset") is not None)
    if min(survey.data.counts) < 2:
        raise InputError(f"a trajectory of {name} has one snapshot, so nothing to forecast; leave it out")
    return survey
