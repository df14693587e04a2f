"""Which symmetries are worth validating, as a few snapshots show it.

A periodic axis is left out if the mean across the other axes stays in place along it while another symmetry moves the
field. An axis with ends is left out if the field varies near them, or if aligning hardly makes the snapshots more
alike. So is a phase that hardly turns, and any symmetry that changes the field only as the others do.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...space.interval import OpenAxis
from ...space.layout import Layout
from ...space.snapshots import Snapshots, read_rows, sample_rows
from ...space.symmetry import AXES, PHASE, Names, Shift, checked_names, in_order, periodic_names, possible_names
from .profiles import aligned_sample, independent, variance

_ROWS, _VALUES = 32, 2**20
_STEADY = 0.05  # of the wave's height: how much the field may vary near an open end
_ALIGNED_SHARE = 0.7  # aligning is worth a try if it leaves less than this share of the variance
_STILL, _WOBBLE, _MOVING = 0.003, 0.1, 0.5  # standard deviations of an angle, in radians


def few_snapshots(data: Snapshots, layout: Layout) -> Tensor:
    """Return the centred channels of a few snapshots. Every process reads the same."""
    return layout.centre(read_rows(data, _rows(data)))


def _rows(data: Snapshots) -> np.ndarray:
    """Return rows that are spread unevenly, since even steps may match a period and so hide the motion."""
    rows = sample_rows(data, _ROWS, _VALUES)
    return rows + (np.arange(len(rows)) ** 2 * 0.618034 % 1 * np.diff(rows, append=sum(data.counts))).astype(int)


def symmetry_sets(data: Snapshots, template: Any, symmetries: Any) -> list[Names]:
    """Return the sets of symmetries that `fit` may choose from, likeliest first. None means the periodic axes."""
    layout, periodic = Layout.of(data, [1.0] * len(data.field_names)), periodic_names(data.grid)
    is_auto = isinstance(symmetries, str) and symmetries == "auto"
    if not (is_auto or symmetries is None):
        return [checked_names(symmetries, layout)]
    is_free = is_auto and isinstance(template, str) and template != "none"
    if not is_free or (len(periodic) == 1 and possible_names(layout) == periodic):
        return list(dict.fromkeys([periodic, ()]))
    return list(dict.fromkeys([*_plausible(data, layout), ()]))


def aligning_helps(layout: Layout, names: Names, sample: Tensor) -> bool:
    """Whether the snapshots are much more alike once they are aligned."""
    return variance(layout, aligned_sample(layout, names, sample)[0]) < _ALIGNED_SHARE * variance(layout, sample)


def _plausible(data: Snapshots, layout: Layout) -> list[Names]:
    u, periodic = few_snapshots(data, layout), periodic_names(data.grid)
    rows = _rows(data)
    runs = torch.as_tensor(np.searchsorted(np.cumsum(data.counts), rows, "right"), device=u.device)
    varying = u - (u * data.grid.weights).sum(tuple(range(2, u.ndim)), keepdim=True)
    # Each field counts alike, whatever its units.
    spread = varying.square().unflatten(1, (1 + layout.is_complex, -1)).transpose(0, 2).flatten(1).mean(1).sqrt()
    units = torch.where(spread > 1e-12 * u.abs().max(), spread, math.inf).repeat(1 + layout.is_complex)
    u, varying = (values / units.view(-1, *[1] * len(data.grid.shape)) for values in (u, varying))
    axes = {name: Shift(data.grid, AXES.index(name)) for name in possible_names(layout) if name != PHASE}
    ends = tuple(name for name, s in axes.items() if s.is_open and _has_steady_ends(layout, s, u, runs))
    u = u if ends else varying  # which no offset changes
    usable = independent(layout, in_order(periodic + ends + (PHASE,) * layout.is_complex), u)
    periodic, ends = (tuple(name for name in names if name in usable) for names in (periodic, ends))
    times = data.timetable.times[data.timetable.valid][torch.as_tensor(rows, device=u.device)]
    moves = {name: _moves(layout, axes[name], varying, times) for name in periodic}
    surely = tuple(name for name in periodic if moves[name])
    maybe = tuple(name for name in periodic if moves[name] is not False)
    turn = (PHASE,) if PHASE in usable and _turns(layout, in_order(maybe + ends), u) else ()
    if ends:
        before = variance(layout, aligned_sample(layout, maybe + turn, u)[0])
        after = {name: variance(layout, aligned_sample(layout, in_order((*maybe, name, *turn)), u)[0]) for name in ends}
        ends = tuple(name for name in ends if after[name] < _ALIGNED_SHARE * before)
    if ends or turn:
        return [*(in_order(names + ends + turn) for names in (surely, maybe)), maybe or periodic]
    return [surely, maybe] if surely else [maybe, periodic] if maybe else [periodic]


def _has_steady_ends(layout: Layout, shift: Shift, u: Tensor, runs: Tensor) -> bool:
    """Whether the field is flat near both ends, and keeps its value there, or its modulus, along each run."""
    assert isinstance(shift.axis, OpenAxis)
    lines = u.movedim(shift.dim, -1)
    outer, inner = (lines @ shift.axis.margins(inward) for inward in (0, 1))
    level = torch.hypot(*outer.chunk(2, 1)) if layout.is_complex else outer
    height = (lines - outer[..., :1]).square().flatten(1, -2).sum(1).amax(1).mean()
    changes = outer - inner, level - level[torch.searchsorted(runs, runs)]
    return all(bool(c.square().flatten(1, -2).sum(1).mean(0).max() < _STEADY**2 * height) for c in changes)


def _moves(layout: Layout, shift: Shift, varying: Tensor, times: Tensor) -> bool | None:
    """Whether the strongest wave of the mean across the other axes moves along this one. None if that is unclear.

    It stays where a forcing holds it, however the rest of the field travels.
    """
    others = [dim for dim in range(-len(layout.grid.shape), 0) if dim != shift.dim]
    across = layout.grid.weights.sum(shift.dim, keepdim=True)
    squares = varying.square().sum(1, keepdim=True)
    for field in [squares] if layout.is_complex else [varying, squares]:
        line = shift.evened((field * across).sum(others, keepdim=True) if others else field).flatten(2)
        waves = torch.fft.rfft(line, norm="forward")[..., 1 : max(2, (line.shape[-1] + 1) // 2)].flatten(1)
        wave = waves[:, waves.abs().square().sum(0).argmax()]
        if wave.abs().square().mean() > 1e-3 * layout.energy(field).mean():
            squared = wave.square()  # a wave that stands may still change its sign, or fade
            angle = (squared * squared.mean().conj()).angle() / 2 * (squared.abs() / squared.abs().mean()).sqrt()
            times = times - times.mean()
            spread, drift = float(angle.square().mean().sqrt()), float((angle @ times).abs() / times.norm())
            if spread < _STILL or (spread < _WOBBLE and drift < 0.5 * float(angle.norm())):
                return False
            return True if spread > _MOVING or drift > 0.9 * float(angle.norm()) else None
    return None


def _turns(layout: Layout, shifts: Names, u: Tensor) -> bool:
    aligned, shift = aligned_sample(layout, (*shifts, PHASE), u)
    angle = 2 * (shift[:, -1] - shift[len(shift) // 2, -1])  # half a turn may only be a change of sign
    spread = float(torch.atan2(angle.sin(), angle.cos()).std(correction=0)) / 2
    if not _STILL < spread <= _MOVING:
        return spread > _MOVING
    return variance(layout, aligned) < _ALIGNED_SHARE * variance(layout, aligned_sample(layout, shifts, u)[0])
