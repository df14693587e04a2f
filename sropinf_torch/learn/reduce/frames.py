"""The second pass: where the template fits each snapshot, and a path through those places."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...rom.template import Template
from ...space.snapshots import read_rows
from ...space.timetable import Timetable
from .survey import Survey

_SIDE = 4  # steps on each side of a gap in time, which tell the speed across it


@dataclass(frozen=True)
class Frame:
    """A moving frame. Rows are the snapshots of all trajectories, one after another, without padding."""

    template: Template
    shift: Tensor  # (row, shift), which the template has yet to settle

    def is_like(self, other: "Frame") -> bool:
        """Whether the shifts differ by a constant, as those of two templates do for a wave that keeps its shape."""
        if self.template.symmetries != other.template.symmetries:
            return False
        gap = (self.shift - other.shift) / self.template.widths()
        return bool(((gap - gap[0]).abs() < 1e-3).all())


def frames_of(survey: Survey, templates: list[Template]) -> list[Frame]:
    """Follow each of these templates, which share one layout, through the data in one pass."""
    moving = [template for template in templates if template.shifts]
    widths: list[int] = []  # stays empty in a process that has no rows

    def marks(fields: Tensor, rows: slice) -> Tensor:
        u = moving[0].layout.centre(fields)
        found = [template.marks(u).flatten(1) for template in moving]
        widths[:] = [part.shape[1] for part in found]
        return torch.cat(found, 1)

    if not moving:
        return [standing(survey, template) for template in templates]
    table = survey.reader.scan("following the motion", marks)
    parts = iter(table.split(max(survey.reader.team.gather(widths)), 1))
    return [
        followed(survey, t, next(parts).unflatten(1, (-1, t.shifts))) if t.shifts else standing(survey, t)
        for t in templates
    ]


def standing(survey: Survey, template: Template) -> Frame:
    return Frame(template, survey.levels[:, :0])


def followed(survey: Survey, template: Template, marks: Tensor) -> Frame:
    """Join the best fits of all rows into a path, which is thus the same however many processes found them."""
    table = survey.data.timetable
    shift = across_gaps(template.follow(marks[table.row_index]), table, template.wavevectors())[0]
    if len(template.branches()) > 1 and len(shift) > 1:
        shift = shift + _like_the_first(survey, template, shift[:, 0])[:, None]
    return Frame(template, table.rows(shift))


def _like_the_first(survey: Survey, template: Template, starts: Tensor) -> Tensor:
    """(trajectory, shift): the branch on which each start resembles the first trajectory's."""
    layout, branches = template.layout, template.branches()
    first = template.move(layout.centre(read_rows(survey.data, np.arange(1))), -starts[:1])

    def likeness(fields: Tensor, runs: slice) -> Tensor:
        u = layout.centre(fields)
        return torch.cat([layout.dot(template.move(u, -(starts[runs] + branch)), first) for branch in branches], 1)

    found = survey.at(survey.data.timetable.row_index[:, 0]).reader.scan("matching the starts", likeness)
    # Branches that tie, as for a pattern that repeats, must not be told apart by rounding.
    return branches[(found >= found.amax(1, keepdim=True) - 1e-9 * found.abs().amax(1, keepdim=True)).int().argmax(1)]


def across_gaps(shift: Tensor, table: Timetable, wavevectors: Tensor) -> tuple[Tensor, float]:
    """Restore the whole turns that a gap in time hides, from the speed on each side. Also return the largest turn."""
    dt = torch.diff(table.times)
    if not shift.shape[-1] or not dt.shape[1]:
        return shift, 0.0
    steps = torch.diff(shift, dim=1) @ wavevectors.T
    leaps, turns = steps.abs() * (dt > 0)[..., None], torch.zeros_like(steps)
    nearby = torch.nn.functional.pad(dt.masked_fill(dt == 0, math.nan), (_SIDE, _SIDE), value=math.nan)
    gaps = dt > 3 * nearby.unfold(1, 2 * _SIDE + 1, 1).nanmedian(-1).values
    for run, at in gaps.nonzero().tolist():
        sides = [slice(max(at - _SIDE, 0), at), slice(at + 1, at + 1 + _SIDE)]
        spans = [(side, dt[run, side] * ~gaps[run, side]) for side in sides]
        rates = [steps[run, side][span > 0].sum(0) / span.sum() for side, span in spans if bool(span.any())]
        if rates:
            hidden = torch.stack(rates) * dt[run, at] - steps[run, at]
            turns[run, at] = 2 * math.pi * torch.round(hidden.mean(0) / (2 * math.pi))
            leaps[run, at] = (hidden - turns[run, at]).abs().amax(0)
    moves = torch.nn.functional.pad(turns.cumsum(1), (0, 0, 1, 0)) @ torch.linalg.inv(wavevectors).T
    return shift + moves, float(leaps.max())
