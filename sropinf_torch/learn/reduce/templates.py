"""The templates that a setting names, each with the frame that it gives."""

from itertools import combinations, product
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...limits import MAX_VALUES
from ...rom.harmonic import Harmonic, HarmonicTemplate, leading_profiles, wave_profiles
from ...rom.template import Template
from ...space.fields import arranged
from ...space.grid import Grid, periodic_dims, periodic_shape
from ...space.layout import Layout
from ...space.symmetry import Names, periodic_along, periodic_names
from ...tensors import as_tensor
from .frames import Frame, followed, frames_of, standing
from .profiles import independent, profile_template, typical_template
from .survey import Survey
from .symmetries import few_snapshots

_HIGHEST = (8, 2, 2)  # harmonic tried, by the number of periodic axes
_FAINT = 1e-4  # a harmonic this weak, against the field's variation, has no usable phase


def candidate_frames(survey: Survey, layout: Layout, setting: Any, sets: list[Names] | None = None) -> list[Frame]:
    """Return the frame that `setting` names, under the first set of symmetries, by default the periodic axes.

    For "auto", the candidates under each set: likeliest first, and no shift last.
    """
    word, still = setting if isinstance(setting, str) else None, standing(survey, Template(layout))
    sets = list(dict.fromkeys([periodic_names(layout.grid), ()])) if sets is None else sets
    if setting is None or word == "none":
        return [still]
    if word == "auto":
        groups = [_automatic(survey, layout, names) if names else [still] for names in sets]
        # Where it is open which axes to shift along, that takes the place of a second harmonic.
        most = 1 if sum(bool(g) and isinstance(g[0].template, HarmonicTemplate) for g in groups) > 1 else None
        if frames := [frame for group in groups for frame in group[:most]]:
            return frames
        word = "profile"
    if not (names := sets[0]):
        cause = "no periodic axis" if layout.grid.mask is None else "masked points, which a shift would move"
        cause = "no symmetries given" if layout.grid.periods else cause
        raise InputError(f"a template cannot align data that has {cause}; set template to auto or none")
    if word is None and (harmonics := as_harmonics(setting, layout, names)) is not None:
        # Among the same waves as in a search, so that pinning its choice gives its model to the last bit.
        waves = _Waves(survey, layout, names, list(dict.fromkeys([*_worth_trying(survey, layout, names), *harmonics])))
        if min(waves.strengths[:, waves.harmonics.index(harmonic)].max() for harmonic in harmonics) < _FAINT:
            raise InputError(f"the data has no harmonic {setting}, so it cannot fix a shift; set template to auto")
        return [waves.frame(harmonics)]
    if word == "profile":
        _check_fixes_shifts(layout, names, sample := few_snapshots(survey.data, layout), "data")
        return frames_of(survey, [typical_template(layout, names, sample)])
    profile = layout.centre(survey.data.read(0, [0]))[0].clone() if word == "first" else _as_profile(setting, layout)
    _check_fixes_shifts(layout, names, profile[None], "template")
    return frames_of(survey, [profile_template(layout, names, profile)])


def _automatic(survey: Survey, layout: Layout, names: Names) -> list[Frame]:
    if not _are_periodic(layout.grid, names):
        return candidate_frames(survey, layout, "profile", [names])
    if not (tried := _worth_trying(survey, layout, names)):
        return []
    waves = _Waves(survey, layout, names, tried)
    return [*map(waves.frame, _likeliest(waves.weakest()))]


def _are_periodic(grid: Grid, names: Names) -> bool:
    return set(names) <= set(periodic_names(grid))


def _check_fixes_shifts(layout: Layout, names: Names, fields: Tensor, what: str) -> None:
    if idle := [name for name in names if name not in independent(layout, names, fields)]:
        raise InputError(
            f"the {what} is flat along {idle[0]}, or changes along it only as under the other symmetries, so it cannot "
            f"fix that shift; choose another template, or leave {idle[0]} out of symmetries"
        )


def as_harmonics(setting: Any, layout: Layout, names: Names) -> tuple[Harmonic, ...] | None:
    sizes = periodic_shape(periodic_along(layout.grid, names))
    if isinstance(setting, Integral) and not isinstance(setting, bool):
        matrix = int(setting) * np.eye(len(sizes), dtype=int)
    elif isinstance(setting, list | tuple) and len(sizes) > 1 and np.shape(setting) == (len(sizes),) * 2:
        matrix = np.asarray(setting)
    else:
        return None
    if not _are_periodic(layout.grid, names):
        raise InputError(f"harmonics fix shifts along periodic axes alone, not {list(names)}; set template to auto")
    if matrix.dtype.kind != "i" or not round(np.linalg.det(matrix)) or (2 * abs(matrix) >= sizes).any():
        raise InputError(
            f"template harmonics must be whole, not zero or parallel, and below {min(sizes) / 2:g} on this grid; "
            f"got {setting}"
        )
    return tuple(map(tuple, matrix.tolist()))


def _as_profile(setting: Any, layout: Layout) -> Tensor:
    if not isinstance(setting, str):
        setting = arranged(setting, "template", layout.grid, layout.names)
        profile = as_tensor(setting, "template", layout.grid.device, allow_complex=layout.is_complex).detach()
        if tuple(profile.shape) == layout.shape and bool(profile.isfinite().all()):
            return layout.pack(profile).clone()
    raise InputError(
        f"template must be auto, none, first, profile, a harmonic such as 1, or a finite field of shape {layout.shape}"
    )


class _Waves:
    """The phase and the strength of many harmonics in every snapshot, from one pass."""

    def __init__(self, survey: Survey, layout: Layout, axes: Names, harmonics: list[Harmonic]) -> None:
        self.survey, self.layout, self.axes, self.harmonics = survey, layout, axes, harmonics
        grid = periodic_along(layout.grid, axes)
        periodic = periodic_dims(grid)
        across = grid.weights.sum(periodic, keepdim=True)
        along = grid.weights / across

        def profiles(fields: Tensor, rows: slice) -> Tensor:
            return wave_profiles(grid, layout.centre(fields), harmonics)

        self.profiles = leading_profiles(survey.sample(MAX_VALUES).reader.scan("choosing the waves", profiles))
        # On uneven points a field that is flat along the periodic axes has a little of every wave.
        leak = wave_profiles(grid, along.new_ones(1, *layout.channel_shape), harmonics)[0] * self.profiles.conj()
        energy = survey.energy(layout, centred=True)

        def measure(fields: Tensor, rows: slice) -> Tensor:
            u = layout.centre(fields)
            flat = (u * along).sum(periodic, keepdim=True)
            varying = u - flat
            amplitudes = (wave_profiles(grid, varying, harmonics) * self.profiles.conj()).sum(-1)
            phases = -(amplitudes + flat.flatten(1).to(leak.dtype) @ leak.T).angle()
            size = layout.energy(varying) + 1e-20 * energy[rows]
            return torch.stack([phases, amplitudes.abs() / size.sqrt()[:, None]], 1)

        # (row, wave). A strength is the wave's amplitude against all that varies along the periodic axes.
        self.phases, self.strengths = survey.reader.scan("following the motion", measure).unbind(1)

    def weakest(self) -> dict[Harmonic, float]:
        return dict(zip(self.harmonics, self.strengths.amin(0).tolist(), strict=True))

    def frame(self, group: tuple[Harmonic, ...]) -> Frame:
        waves = torch.tensor([self.harmonics.index(harmonic) for harmonic in group], device=self.phases.device)
        template = HarmonicTemplate.of(self.layout, self.axes, group, self.profiles[waves])
        return followed(self.survey, template, template.marks_at(self.phases[:, waves]))


def _worth_trying(survey: Survey, layout: Layout, axes: Names) -> list[Harmonic]:
    grid = periodic_along(layout.grid, axes)
    sizes = periodic_shape(grid)
    top, zero = _HIGHEST[len(sizes) - 1], (0,) * len(sizes)
    waves = [
        h
        for h in product(range(-top, top + 1), repeat=len(sizes))
        if h > zero and all(2 * abs(k) < size for k, size in zip(h, sizes, strict=True))
    ]
    if len(sizes) > 1 or sizes[0] <= 2 * top + 2:
        return waves
    (along,) = periodic_dims(grid)

    def power(fields: Tensor, rows: slice) -> Tensor:
        spectrum = torch.fft.rfft(layout.centre(fields), dim=along).movedim(along, 1)
        return spectrum.flatten(2).abs().square().sum(2)[:, 1 : (sizes[0] + 1) // 2]

    # A long domain can hold many wavelengths of one pattern.
    strongest = int(survey.sample().reader.scan("choosing the waves", power).sum(0).argmax()) + 1
    return [*waves, (strongest,)] if strongest > top else waves


def _likeliest(weakest: dict[Harmonic, float]) -> list[tuple[Harmonic, ...]]:
    """The lowest harmonics that stay well above zero, where the slice is singular, then the safest others."""
    clear = sorted((h for h in weakest if weakest[h] >= _FAINT), reverse=True)
    groups = list(combinations(clear, len(clear[0]))) if clear else []
    volumes = np.rint(np.linalg.det(groups)) if groups else []
    margins = {g: min(weakest[h] for h in g) for g, volume in zip(groups, volumes, strict=True) if volume}
    enough = 0.05 * max(margins.values(), default=0.0)
    usable = sorted((g for g in margins if margins[g] >= enough), key=lambda g: sum(k * k for h in g for k in h))
    # Rounding the margins keeps equal ones in a fixed order.
    return usable[:1] + sorted(usable[1:], key=lambda g: -float(f"{margins[g]:.6g}"))[:1]
