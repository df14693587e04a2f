"""The last pass: each snapshot is aligned, and leaves only its coordinates behind."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import torch
from torch import Tensor

from ...rom.template import Template
from ...space.snapshots import Snapshots
from ...space.symmetry import Names
from .compress import Compressed, Compressor, merged
from .frames import Frame, across_gaps
from .span import Span
from .survey import Survey

_CAPACITY = (128, 512)  # coordinates per snapshot, for the largest snapshots and for small ones
_CAPACITY_VALUES = (2**23, 2**26)  # in a frame's vectors: as many as the data has, within these bounds
_ARITHMETIC = 1e-14  # bounds the relative error of shifting and projecting


@dataclass(frozen=True)
class Aligned:
    """The data in one frame, less the layout's offset. Rows are as in `Frame`."""

    survey: Survey
    span: Span
    coordinates: Tensor  # (row, vector)
    lost: Tensor  # (row,): the energy outside the span, or lost to an open axis; else rounding, unless the rank is high
    shift: Tensor  # (row, shift)
    largest_turn: float  # the largest turn of the phase between snapshots, in radians, that had to be guessed
    fluctuation: Tensor  # (row,): the squared distance from the survey's mean, before aligning
    rates: Tensor | None = None  # (row, vector + shift): of du/dt, as `Span.test` gives them

    @property
    def data(self) -> Snapshots:
        return self.survey.data

    @property
    def template(self) -> Template:
        return self.span.template

    @cached_property
    def energy(self) -> Tensor:
        """(row,): |u|^2"""
        return self.coordinates.square().sum(1) + self.lost

    @cached_property
    def stiffness(self) -> Tensor:
        """(row, shift, shift): inner products of the slopes du/dx."""
        shifts = self.template.shifts
        pairs = [(self.coordinates @ gram * self.coordinates).sum(1, keepdim=True) for gram in self.span.slope_grams]
        return torch.cat([self.shift[:, :0], *pairs], 1).view(len(self.shift), shifts, shifts)

    def speed(self, runs: int) -> list[float]:
        """The slope of a line through each shift, over the first `runs` trajectories."""
        table = self.data.timetable
        times = torch.cat([t - t.mean() for t in table.rows(table.times).split(table.counts)[:runs]])
        return (times @ self.shift[: len(times)] / times.square().sum()).nan_to_num().tolist()

    @property
    def moving(self) -> Names:
        """The symmetries under which the field moves by 1% of the template's wavelength."""
        reach = torch.stack([part.amax(0) - part.amin(0) for part in self.shift.split(self.data.counts)])
        far = (reach > 0.01 * self.template.wavelengths()).any(0).tolist()
        return tuple(compress(self.template.symmetries, far))

    @property
    def travels(self) -> bool:
        return bool(self.moving)


class Reduction:
    """The data in its candidate frames. Those of the same symmetries are aligned in one pass, when one is asked for.

    A travelling field has a high rank where it stands, so that frame waits until it is needed.
    """

    def __init__(self, survey: Survey, frames: list[Frame], rank: int | float | None) -> None:
        self.survey, self.rank = survey, rank
        self.frames = [frames[0], *(frame for frame in frames[1:] if not frame.is_like(frames[0]))]
        self._done: list[Aligned] = []

    @property
    def templates(self) -> list[Template]:
        return [frame.template for frame in self.frames]

    def add(self, frame: Frame) -> bool:
        """Take another frame, unless it is like one of these."""
        if is_new := not any(map(frame.is_like, self.frames)):
            self.frames.append(frame)
        return is_new

    def aligned(self, template: Template) -> Aligned:
        done = [id(found.template) for found in self._done]
        if id(template) not in done:
            waiting = [frame for frame in self.frames if id(frame.template) not in done]
            frames = [frame for frame in waiting if frame.template.symmetries == template.symmetries]
            self._done += with_rates(align(self.survey, frames, self.rank))
        return next(found for found in self._done if found.template is template)


def align(
    survey: Survey, frames: list[Frame], rank: int | float | None = None, modes: Tensor | None = None
) -> list[Aligned]:
    """Align the data in each frame (equations 13 and 15), and compress it to at least `rank` modes and any `modes`."""
    reader, layout, table = survey.reader, frames[0].template.layout, survey.data.timetable
    root = layout.grid.weights.sqrt().expand(layout.channel_shape).flatten()
    energy, capacity = survey.energy(layout, centred=True), _capacity(len(survey.levels), len(root), rank)
    slack = (survey.precision**2 * survey.energy(layout, centred=False) + _ARITHMETIC**2 * energy)[reader.share]
    held = root.new_zeros(0, len(root)) if modes is None else modes.flatten(1)
    compressors = [Compressor(len(root), capacity, torch.cat([held[:, 0] * 0, slack])) for _ in frames if len(slack)]
    for compressor in compressors:
        compressor.add(held, root * energy.sum().sqrt())  # as strong as all the data, so that they stay
    mean = layout.centre(survey.mean)

    def absorb(fields: Tensor, rows: slice) -> Tensor:
        u, found = layout.centre(fields), []
        for frame, compressor in zip(frames, compressors, strict=True):
            template, shift = frame.template, frame.template.settle(u, frame.shift[rows])
            still = template.move(u, -shift)
            compressor.add(still.flatten(1), root)
            # A shift along an open axis crops and interpolates, so no model can give all of the field back.
            missed = layout.energy(u - template.move(still, shift)) if template.has_ends else u.new_zeros(len(u))
            found += [shift, missed[:, None]]
        return torch.cat([layout.energy(u - mean)[:, None], *found], 1)

    def own_part() -> list[Tensor]:
        if not compressors:
            return []
        vectors, *by_row = compressors.pop(0).result()
        return [vectors, *(values[len(held) :] for values in by_row)]

    def merge(one: list[Tensor], other: list[Tensor]) -> list[Tensor]:
        return list(merged([Compressed(*one), Compressed(*other)], capacity))

    widths = [1, *(width for frame in frames for width in (frame.template.shifts, 1))]
    fluctuation, *found = reader.scan("aligning and compressing", absorb).split(widths, 1)
    results = []
    for frame, shift, missed in zip(frames, found[::2], found[1::2], strict=True):
        vectors, coordinates, lost, _ = reader.team.reduce(own_part, merge)
        path, largest_turn = across_gaps(shift[table.row_index], table, frame.template.wavevectors())
        span, lost = Span(frame.template, vectors), lost + missed[:, 0]
        results.append(Aligned(survey, span, coordinates, lost, table.rows(path), largest_turn, fluctuation[:, 0]))
    return results


def with_rates(frames: list[Aligned]) -> list[Aligned]:
    """Add the coordinates of any supplied du/dt, which by equivariance is aligned as u is (equation 30)."""
    survey, layout = frames[0].survey, frames[0].template.layout
    if not survey.data.store.has_rates:
        return frames

    def tested(fields: Tensor, rows: slice) -> Tensor:
        dudt = layout.pack(fields)
        return torch.cat([one.span.test(one.template.move(dudt, -one.shift[rows])) for one in frames], 1)

    table = survey.reader.scan("projecting the derivatives", tested, rates=True)
    parts = table.split([len(one.span.vectors) + one.template.shifts for one in frames], 1)
    return [replace(one, rates=rates.contiguous()) for one, rates in zip(frames, parts, strict=True)]


def _capacity(rows: int, values: int, rank: int | float | None) -> int:
    """Return how many coordinates a snapshot may keep. Pinning the rank that a search chose does not change it."""
    affordable = min(max(rows * values, _CAPACITY_VALUES[0]), _CAPACITY_VALUES[1]) // values
    needed = 2 * (rank + 16) if isinstance(rank, int) else 0
    return max(_CAPACITY[0], needed, min(_CAPACITY[1], affordable))
