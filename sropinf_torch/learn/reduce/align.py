"""Snapshots in the moving frame, and the templates that could give one."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...rom.template import HarmonicTemplate, ProfileTemplate, Template, leading_wave
from ...space.grid import periodic_dims, periodic_shape, shifted
from ...space.layout import Layout
from ...space.snapshots import Snapshots
from ...tensors import as_tensor, by_blocks

_HIGHEST = (8, 2)  # harmonic tried, with one and with two periodic axes
_SIDE = 4  # steps on each side of a gap in time, which tell the speed across it
_FAINT = 1e-4  # a harmonic this weak, against the field's variation, has no usable phase


@dataclass(frozen=True)
class Aligned:
    """Rows are the snapshots of all trajectories, one after another, without padding."""

    data: Snapshots
    template: Template
    u: Tensor  # (row, channel, *space), less the layout's offset
    shift: Tensor  # (row, shift)
    dudt: Tensor | None
    leap: float  # the largest turn of the phase between snapshots, in radians, that had to be guessed

    @property
    def speed(self) -> list[float]:
        """The slope of a line through each shift."""
        times = torch.cat(
            [t - t.mean() for t in self.data.timetable.times[self.data.timetable.valid].split(self.data.counts)]
        )
        return (times @ self.shift / times.square().sum()).nan_to_num().tolist()

    @property
    def travels(self) -> bool:
        """Whether the field moves by 1% of the template's wavelength."""
        reach = torch.stack([part.amax(0) - part.amin(0) for part in self.shift.split(self.data.counts)])
        return bool((reach > 0.01 * self.template.wavelengths()).any())


def align(data: Snapshots, template: Template) -> Aligned:
    """u_fit = S_{-c} u, and by equivariance its velocity (equations 13, 15 and 30)."""
    layout, valid = template.layout, data.timetable.valid
    grid, u = layout.grid, layout.centre(data.u)
    u = u if bool(valid.all()) else u.nan_to_num()
    shift, leap = _across_gaps(template.track(u), data, template.wavevectors())
    if len(branches := template.branches()) > 1:
        # Start every trajectory on the branch that resembles the first one's start.
        starts = shifted(grid, u[:, :1], -(shift[:, :1] + branches))
        shift = shift + branches[layout.dot(starts, starts[0, :1])[..., 0].argmax(1), None]
    shift = data.timetable.rows(shift)
    dudt = (
        None
        if data.dudt is None
        else by_blocks(partial(shifted, grid), layout.pack(data.timetable.rows(data.dudt)), -shift)
    )
    return Aligned(data, template, by_blocks(partial(shifted, grid), data.timetable.rows(u), -shift), shift, dudt, leap)


def _across_gaps(shift: Tensor, data: Snapshots, wavevectors: Tensor) -> tuple[Tensor, float]:
    """Restore the whole turns that a gap in time hides, from the speed on each side. Also returns `Aligned.leap`."""
    dt = torch.diff(data.timetable.times)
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


def thinned(rows: Tensor) -> Tensor:
    """A few hundred evenly spaced rows, which are enough for an average."""
    return rows[:: len(rows) // 512 + 1]


def templates(data: Snapshots, layout: Layout, setting: Any) -> list[Template]:
    """The template that `setting` names. For "auto", the candidates: likeliest first, and no shift last."""
    word = setting if isinstance(setting, str) else None
    if setting is None or word == "none" or (word == "auto" and not layout.grid.periods):
        return [Template(layout)]
    if not layout.grid.periods:
        cause = "no periodic axis" if layout.grid.mask is None else "masked points, which a shift would move"
        raise InputError(f"a template cannot align data that has {cause}; set template to auto or none")
    u = layout.centre(data.timetable.rows(data.u))
    if word == "auto":
        return [*(HarmonicTemplate.of(layout, h, thinned(u)) for h in _likely_harmonics(layout, u)), Template(layout)]
    template: Template
    if word == "first":
        template = ProfileTemplate(layout, u[0].clone())
    elif (harmonics := as_harmonics(setting, layout)) is not None:
        template = HarmonicTemplate.of(layout, harmonics, thinned(u))
        if _strengths(layout, template.waves, u).amax(0).min() < _FAINT:
            raise InputError(f"the data has no harmonic {setting}, so it cannot fix a shift; set template to auto")
    else:
        template = ProfileTemplate(layout, _as_profile(setting, layout))
    tangents = template.tangents()
    stiffness = torch.linalg.eigvalsh(layout.dot(tangents, tangents)) * min(layout.grid.periods) ** 2
    if isinstance(template, ProfileTemplate) and not stiffness[0] > 1e-16 * layout.energy(template.profile):
        raise InputError("the template is flat along a periodic axis, so it cannot fix a shift; choose another")
    return [template]


def as_harmonics(setting: Any, layout: Layout) -> tuple[tuple[int, ...], ...] | None:
    sizes = periodic_shape(layout.grid)
    if isinstance(setting, Integral) and not isinstance(setting, bool):
        matrix = int(setting) * np.eye(len(sizes), dtype=int)
    elif isinstance(setting, list | tuple) and np.shape(setting) == (2, 2) == (len(sizes),) * 2:
        matrix = np.asarray(setting)
    else:
        return None
    if matrix.dtype.kind != "i" or not round(np.linalg.det(matrix)) or (2 * abs(matrix) >= sizes).any():
        raise InputError(
            f"template harmonics must be whole, not zero or parallel, and below {min(sizes) / 2:g} on this grid; "
            f"got {setting}"
        )
    return tuple(map(tuple, matrix.tolist()))


def _as_profile(setting: Any, layout: Layout) -> Tensor:
    if not isinstance(setting, str):
        profile = as_tensor(setting, "template", layout.grid.device, allow_complex=layout.is_complex).detach()
        if tuple(profile.shape) == layout.shape and bool(profile.isfinite().all()):
            return layout.pack(profile).clone()
    raise InputError(
        f"template must be auto, none, first, a harmonic such as 1, or a finite field of shape {layout.shape}"
    )


def _strengths(layout: Layout, waves: Tensor, u: Tensor) -> Tensor:
    """(row, wave): each wave's amplitude in each snapshot, against all that varies along the periodic axes."""
    weights, periodic = layout.grid.weights, periodic_dims(layout.grid)

    def strengths(u: Tensor) -> Tensor:
        varying = u - (u * weights).sum(periodic, keepdim=True) / weights.sum(periodic, keepdim=True)
        size = layout.energy(varying) + 1e-20 * layout.energy(u)
        return layout.dot(varying, waves.flatten(0, 1)).unflatten(1, (-1, 2)).norm(dim=-1) / size.sqrt()[:, None]

    return by_blocks(strengths, u)


def _likely_harmonics(layout: Layout, u: Tensor) -> list[tuple[tuple[int, ...], ...]]:
    """The lowest harmonics that stay well above zero, where the slice is singular, then the safest others."""
    sizes = periodic_shape(layout.grid)
    top, zero = _HIGHEST[len(sizes) - 1], (0,) * len(sizes)
    waves = [
        h
        for h in product(range(-top, top + 1), repeat=len(sizes))
        if h > zero and all(2 * abs(k) < size for k, size in zip(h, sizes, strict=True))
    ]
    if len(sizes) == 1:  # a long domain can hold many wavelengths of one pattern
        along = periodic_dims(layout.grid)[0]
        power = torch.fft.rfft(thinned(u), dim=along).movedim(along, 0).flatten(1).abs().square().sum(1)
        power = power[1 : (sizes[0] + 1) // 2]
        waves += [(int(power.argmax()) + 1,)] if len(power) and int(power.argmax()) >= top else []
    if not waves:
        return []
    strengths = _strengths(layout, torch.stack([leading_wave(layout, h, thinned(u)) for h in waves]), u)
    weakest = dict(zip(waves, strengths.amin(0).tolist(), strict=True))
    margins = {
        group: min(weakest[h] for h in group)
        for group in combinations(sorted(waves, reverse=True), len(sizes))
        if round(np.linalg.det(group))
    }
    enough = max(_FAINT, 0.05 * max(margins.values(), default=0.0))
    usable = sorted((g for g in margins if margins[g] >= enough), key=lambda g: np.square(g).sum())
    # Rounding the margins keeps equal ones in a fixed order.
    return usable[:1] + sorted(usable[1:], key=lambda g: -float(f"{margins[g]:.6g}"))[:1]
