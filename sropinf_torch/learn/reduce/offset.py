"""The constant that is taken from each field, so that adding one to the data changes nothing else.

It is the field's mean, unless another level saves a mode, as zero does for a pulse that fades to zero. That level is
the intercept of the spatial mean, regressed on the leading amplitudes. It brings a constant term, unless the spatial
mean is conserved or the regression is exact.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...errors import InputError
from ...space.snapshots import Snapshots
from ...space.symmetry import PHASE, Names
from ...tensors import Array, as_tensor
from .align import Aligned, align
from .compress import triangle
from .profiles import aligned_sample, variance
from .survey import Survey
from .symmetries import few_snapshots
from .templates import candidate_frames

_MODES = 8  # the most shapes that may explain how the spatial mean changes
_CLEAR, _EXACT = 0.03, 1e-6  # what they may leave unexplained, against what the offset explains
_FARTHEST = 10.0  # an offset this many spreads from the mean would hide what varies again
_CENTRED = 0.5  # the share of the variance about zero that turning about another level may leave
_CONSERVED = 0.01  # a spatial mean that changes by less than this, against the spread


def checked_offsets(offset: Array, data: Snapshots) -> Tensor:
    """Return the given offsets as one per channel, in the fields' units."""
    count, is_complex = len(data.field_names), data.store.is_complex
    values = as_tensor(offset, "offset", data.grid.device, allow_complex=is_complex)
    if len(values) in (1, count):
        values = values.expand(count).to(torch.complex128 if is_complex else values.dtype)
        return torch.cat([values.real, values.imag]) if is_complex else values
    if len(values) == count * (1 + is_complex) and not values.is_complex():
        return values
    parts = ", or their real and then their imaginary parts" if is_complex else ""
    raise InputError(f"offset must be auto, a finite number, or one for each of the {count} field(s){parts}")


def find_offsets(survey: Survey, scales: Array, template: object, sets: list[Names]) -> tuple[Tensor, bool]:
    """(channel,) offsets in the fields' units, and whether a model about them needs a constant term.

    A phase turns about the offset, which is then zero unless the data plainly turns about another level.
    """
    if PHASE not in sets[0]:
        return _resting_offsets(survey, scales, template, sets)
    found, _ = _resting_offsets(survey, scales, "auto", [sets[0][:-1], ()])
    about_found = survey.layout(scales, found)
    own, zero = (
        variance(layout, aligned_sample(layout, sets[0], few_snapshots(survey.data, layout))[0])
        for layout in (about_found, replace(about_found, offsets=()))
    )
    return found if own < _CENTRED * zero else torch.zeros_like(found), False


def _resting_offsets(survey: Survey, scales: Array, template: object, sets: list[Names]) -> tuple[Tensor, bool]:
    """The offset is the data's mean, unless another level saves a mode, as zero does for a pulse that fades to zero.
    Such a level is a state of rest, and so is any uniform field where the spatial mean is conserved.
    """
    mean, sample = survey.level, survey.sample()
    layout = survey.layout(scales, mean)
    units = mean.new_tensor(layout.scales).repeat(1 + layout.is_complex)
    (some,) = align(sample, candidate_frames(sample, layout, template, sets)[:1])
    spread, noise = float(some.energy.mean().sqrt()), survey.rounding(layout)
    if spread <= noise:
        return torch.zeros_like(mean), False

    change, doubt = _level_of_rest(some, max(noise, 1e-12 * spread), _FARTHEST * spread)
    offsets = mean + change * units
    runs = ((survey.levels - mean) / units).split(survey.data.counts)
    drift = max(float((run - run.mean(0)).square().sum(1).mean().sqrt()) for run in runs)
    negligible = offsets.abs() <= max(noise, 1e-9 * spread) * units
    return offsets.masked_fill(negligible, 0.0), doubt > _EXACT and drift > _CONSERVED * spread


def _level_of_rest(some: Aligned, noise: float, farthest: float) -> tuple[Tensor, float]:
    """The intercept of the spatial means, regressed on the leading amplitudes of the rest, and its relative doubt."""
    u, root = some.coordinates, some.span.root.flatten()
    vectors = some.span.vectors.unflatten(1, (-1, len(root)))
    shapes = torch.addcmul(vectors, (vectors @ root)[..., None], root, value=-1).flatten(1)
    amplitudes, sizes, _ = torch.linalg.svd(u @ triangle(shapes), full_matrices=False)
    means = u @ (vectors @ root)
    best, least = torch.zeros_like(means[0]), _CLEAR
    ones = torch.ones_like(means[:, 0])
    for a in amplitudes.T[: min(_MODES, len(u) // 4, int((sizes > noise * len(u) ** 0.5).sum()))]:
        ones, means = ones - a * (a @ ones), means - a[:, None] * (a @ means)
        if float(ones.square().mean()) < 1e-6:  # these shapes hold a constant, so that any level would do
            break
        level = ones @ means / (ones @ ones)
        doubt = float((means - ones[:, None] * level).norm() / (level.norm() * ones.norm()))
        if doubt < least and float(level.norm()) < farthest:
            best, least = level, doubt
        if least < _EXACT:
            break
    return best, least
