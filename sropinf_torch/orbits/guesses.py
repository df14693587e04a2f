"""The data as the flow's points: its near recurrences and slow moments, and its distance from a solution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ..limits import check_size
from ..model.base import Model
from ..space.snapshots import Snapshots, blocks, read_rows
from ..space.timetable import Timetable
from ..tensors import by_blocks, evenly, to_numpy
from .flow import Flow, without
from .shooting import SEARCH, Loop, segments_needed

STILL = 1e-3  # of the scale: a smaller excursion is no oscillation
_LONGEST_LAG = 2048  # snapshots, unless a longest period is given
_BLOCK = 256  # starts whose recurrences are sought together
_RETURN = 0.6  # of its excursion: how near its start a stretch must end, to be a guess
_CLOSE_ENOUGH = 0.03  # Among returns nearer than this share of the excursion, the shortest is best.
_ALIKE = 0.1  # the relative difference of two periods, or of two points, below which they make the same guess
_RECURRENCES_PER_MOMENT = 3
# The model's own forecasts hold so many times the data's snapshots, within a number of values, in runs of a length.
_FORECAST_FACTOR, _FORECAST_VALUES, _FORECAST_LENGTH = 10, 2**21, 1024
_SPARE = 4  # times as many recurrences are listed as will be tried, since known solutions explain some
_STARTS = 8  # within a stretch's length; those between them would say the same
_RETURNS, _RETURN_VALUES = (
    2**14,
    2**21,
)  # the most returns of the invariants that are measured, and values in their starts
_PATH_POINTS = 16
_NEAREST = 64  # pairs of a snapshot and a point of an orbit that are aligned, of those whose invariants are closest


@dataclass(frozen=True)
class Guess:
    """A stretch of a trajectory that nearly closes, or with no period a state that is nearly steady."""

    path: Tensor  # (point, size), at equal intervals as far as the snapshots allow, without the end
    period: float | None = None
    times: Tensor | None = None  # (point,), from 0


def encoded(model: Model, data: Snapshots) -> Tensor:
    """Return the states of all snapshots, run after run."""
    size = model.encode(data.read(0, [0])).shape[1]
    check_size((sum(data.counts), size), "the encoded data", "take a part of it, as with the option window")
    return torch.cat([model.encode(data.read(*block)) for block in blocks(data)])


class Record:
    """Trajectories of states, whose rows count through all runs, and the snapshots that they encode, if any."""

    def __init__(self, flow: Flow, states: Tensor, times: Timetable, data: Snapshots | None = None) -> None:
        self._flow, self._data, self._states, self._x = flow, data, states, states[:, : flow.size]
        self._t, self._runs = times.times[times.valid], list(pairwise([0, *accumulate(times.counts)]))
        self._invariants, self._deformation = flow.invariants(self._x), flow.deformation(self._x)

    def guesses(self, most: int, max_period: float | None) -> list[Guess]:
        """Return the near recurrences, with a slow moment after every few. There are enough to leave `most` to try."""
        slow = [(_RECURRENCES_PER_MOMENT * i + 0.5, guess) for i, guess in enumerate(self._slow_moments(most))]
        ranked = [*enumerate(self._recurrences(most, max_period)), *slow]
        return [guess for _, guess in sorted(ranked, key=lambda pair: pair[0])]

    def continued(self) -> "Record | None":
        """Return the model's own forecasts from these states, which are longer and so recur more closely."""
        flow, steps = self._flow, torch.cat([self._t[first:stop].diff() for first, stop in self._runs])
        total = min(_FORECAST_FACTOR * len(self._x), _FORECAST_VALUES // flow.size)
        length = min(2 * max(stop - first for first, stop in self._runs), _FORECAST_LENGTH, total)
        if not len(steps) or not length:
            return None
        t = steps.median() * torch.arange(length, device=steps.device)
        y = flow.run(self._x.flip(0)[evenly(len(self._x), total // length)], t, SEARCH.rtol)
        y = y[y.isfinite().flatten(1).all(1)]
        return Record(flow, y.flatten(0, 1), Timetable(t, (length,) * len(y))) if len(y) else None

    def _slow_moments(self, most: int) -> list[Guess]:
        """Return unlike states at which the field deforms more slowly than just before and after, slowest first."""
        pace = self._deformation.norm(dim=1).nan_to_num(math.inf)
        padded = torch.nn.functional.pad(pace, (1, 1), value=math.inf)
        pace = pace.masked_fill((pace > padded[:-2]) | (pace > padded[2:]), math.inf)
        rows: list[int] = []
        while len(rows) < most and pace.min() < math.inf:
            rows.append(int(pace.argmin()))
            apart = (self._invariants - self._invariants[rows[-1]]).norm(dim=1)
            pace = pace.masked_fill(apart <= _ALIKE * self._flow.scale, math.inf)
        return [Guess(self._x[row : row + 1]) for row in rows]

    def _recurrences(self, most: int, max_period: float | None) -> list[Guess]:
        """Return stretches that end near their start, up to a shift. The close and the short come first."""
        found = torch.cat([self._returns(*run, max_period) for run in self._runs])
        if not len(found):
            return []
        # Invariants also return where the field does not, as to its mirror image, so the best are measured again.
        found = found[
            _score(found[:, 4], found[:, 2]).argsort()[: min(_RETURNS, _RETURN_VALUES // self._flow.size + 1)]
        ]
        starts, ends, periods = found[:, 0].long(), found[:, 1].long(), found[:, 2]
        gaps = by_blocks(self._gaps, starts, ends, width=self._flow.size) / found[:, 3]
        scores, chosen = _score(gaps, periods).masked_fill(~(gaps < _RETURN), math.inf), list[int]()
        while len(chosen) < _SPARE * most and scores.min() < math.inf:
            chosen.append(best := int(scores.argmin()))
            overlaps = 2 * (starts - starts[best]).abs() <= ends[best] - starts[best]
            scores = scores.masked_fill(overlaps & ((periods / periods[best] - 1).abs() < _ALIKE), math.inf)
        starts, ends, periods, gaps = (values[chosen] for values in (starts, ends, periods, gaps))
        # Stretches that look the same mostly share one fate, so each waits the longer, the more of them precede it.
        sums = torch.nn.functional.pad(self._invariants.nan_to_num().cumsum(0), (0, 0, 1, 0))
        means = (sums[ends] - sums[starts]) / (ends - starts)[:, None] / self._flow.scale
        looks = torch.cat([means, periods.log()[:, None]], 1)
        ahead = (torch.cdist(looks, looks) < _ALIKE / 2).tril(-1).sum(1)
        order = (_score(gaps, periods) * (1 + ahead)).argsort(stable=True)
        stretches = zip(starts[order].tolist(), ends[order].tolist(), periods[order].tolist(), strict=True)
        return [Guess(self._x[a:b], period, self._t[a:b] - self._t[a]) for a, b, period in stretches]

    def _returns(self, first: int, stop: int, max_period: float | None) -> Tensor:
        """List the minima of the invariants' distance over the lag: start, end, period, excursion and relative gap."""
        t, features = self._t[first:stop], self._invariants[first:stop]
        features, found = features - features.mean(0), [t.new_zeros(0, 5)]
        for low in range(0, len(t) - 3, _BLOCK):
            high = min(low + _BLOCK, len(t))
            reach = high + _LONGEST_LAG if max_period is None else int((t <= t[high - 1] + max_period).sum()) + 2
            squares = torch.cdist(features[low:high], features[low:reach]).square().triu(1)
            before, here, after = squares[:, :-2], squares[:, 1:-1], squares[:, 2:]
            row, column = ((here < before) & (here <= after)).nonzero().T
            before, here, after = before[row, column], here[row, column], after[row, column]
            offset = (before - after) / (2 * (before - 2 * here + after))  # the lowest point of a parabola
            gap, excursion = (here - (before - after) * offset / 4).clamp(min=0), squares.cummax(1).values[row, column]
            start, end = low + row, low + column + 1
            period = t[end] + offset * (t[end + 1] - t[end - 1]) / 2 - t[start]
            table = torch.stack([first + start, first + end, period, excursion.sqrt(), (gap / excursion).sqrt()], 1)
            is_guess = (table[:, 4] < _RETURN) & (table[:, 3] > STILL * self._flow.scale)
            is_guess &= start % ((end - start) // _STARTS).clamp(min=1) == 0
            found.append(table[is_guess & (period <= (max_period or math.inf))])
        return torch.cat(found)

    def _gaps(self, starts: Tensor, ends: Tensor) -> Tensor:
        moved = self._flow.move(self._x[starts], self._flow.align(self._x[starts], self._x[ends], refinements=1))
        return self._miss(moved, ends, self._t[ends] - self._t[ends - 1]).norm(dim=1)

    def _miss(self, x: Tensor, rows: Tensor, spacing: Tensor) -> Tensor:
        """Return points less those of some rows, without what a small shift or half a spacing of time explains."""
        miss, rate = self._flow.split(self._x[rows], x - self._x[rows])[1], self._deformation[rows].nan_to_num()
        delay = (miss * rate).sum(1) / rate.square().sum(1).clamp(min=1e-300)
        return miss - delay.clamp(-spacing / 2, spacing / 2)[:, None] * rate

    def distance(self, points: Tensor, spacing: float) -> float:
        """Return the least RMS difference between a snapshot and a trajectory of points, over the fields' spread."""
        assert self._data is not None
        flow, layout = self._flow, self._flow.model.layout
        apart, nearest = torch.cdist(self._invariants, flow.invariants(points)).nan_to_num(math.inf).min(1)
        rows = apart.argsort()[:_NEAREST].sort().values
        x, targets = points[nearest[rows]], self._x[rows]
        x = targets + self._miss(flow.move(x, flow.align(x, targets)), rows, apart.new_tensor(spacing))
        u = flow.model.decode(torch.cat([x, self._states[rows, flow.size :]], 1))
        misses = layout.energy(layout.pack(u - read_rows(self._data, to_numpy(rows))))
        return float(misses.nan_to_num(math.inf).min().sqrt()) / flow.spread


def _score(gaps: Tensor, periods: Tensor) -> Tensor:
    """Rank recurrences, with the least first: the long ones cost more, and converge less often."""
    return (gaps + _CLOSE_ENOUGH) * periods


def is_near(flow: Flow, guess: Guess, invariants: Tensor) -> bool:
    """Whether all of a guess lies near the points that have these invariants."""
    own = flow.invariants(guess.path[evenly(len(guess.path), _PATH_POINTS)])
    return bool(torch.cdist(own, invariants).amin(1).max() < _ALIKE * flow.scale)


def loops_of(flow: Flow, guesses: Sequence[Guess]) -> list[Loop]:
    """Turn guesses into loops, with as many segments as each needs and the shift that closes it best."""
    loops = [Loop.steady(flow, guess.path[0]) for guess in guesses if guess.period is None]
    if not (periodic := [guess for guess in guesses if guess.period is not None]):
        return loops
    starts = torch.stack([guess.path[0] for guess in periodic])
    periods = starts.new_tensor([guess.period for guess in periodic])
    for guess, period, count in zip(periodic, periods, segments_needed(flow, starts, periods), strict=True):
        # Each node comes from the last snapshot before it, so that an unstable guess stays with the data.
        known = period.new_zeros(1) if guess.times is None else guess.times
        times = period / count * torch.arange(count + 1, device=period.device)
        rows = torch.searchsorted(known, times, right=True) - 1
        points = flow.advance(guess.path[rows], times - known[rows], SEARCH.rtol)
        nodes = points[0] + without(points[:-1] - points[0], flow.conserved)
        loops.append(Loop(nodes, float(period), flow.align(points[:1], points[-1:])[0], False))
    return [loop for loop in loops if bool(loop.nodes.isfinite().all() & loop.shift.isfinite().all())]
