"""Templates that are made from the data's own shape."""

import math

import torch
from torch import Tensor

from ...rom.profile import ProfileTemplate
from ...space.interval import OpenAxis
from ...space.layout import Layout
from ...space.symmetry import Names, Shift, symmetries_of

_DEPENDENT = 1e-6  # of a slope's energy: with less of its own, a symmetry does what the others do


def profile_template(layout: Layout, names: Names, profile: Tensor) -> ProfileTemplate:
    """Make a template of a field. Along an open axis it matches slopes, which unlike a front fade at both ends."""
    for symmetry in symmetries_of(layout.grid, names):
        if isinstance(symmetry, Shift) and symmetry.is_open:
            profile = _bends(symmetry, profile)
    return ProfileTemplate(layout, profile, symmetries=names)


def typical_template(layout: Layout, names: Names, sample: Tensor) -> ProfileTemplate:
    """Make a template of the mean of some snapshots, once they are aligned with the middle one."""
    return profile_template(layout, names, aligned_sample(layout, names, sample)[0].mean(0))


def aligned_sample(layout: Layout, names: Names, sample: Tensor) -> tuple[Tensor, Tensor]:
    """Return the snapshots, each aligned on its own with the middle one, and their shifts."""
    if not names:
        return sample, sample.new_zeros(len(sample), 0)
    template = profile_template(layout, names, sample[len(sample) // 2])
    shift = template.track(sample[:, None])[:, 0]
    return template.move(sample, -shift), shift


def variance(layout: Layout, fields: Tensor) -> float:
    """Return the fields' mean squared distance from their mean."""
    return float(layout.energy(fields - fields.mean(0)).mean())


def independent(layout: Layout, names: Names, sample: Tensor) -> Names:
    """Return the symmetries that each change the fields in a way of their own, unlike a plane wave's phase."""
    kept: dict[str, Tensor] = {}
    size, root = layout.energy(sample).sum(), layout.grid.weights.sqrt()
    for symmetry in symmetries_of(layout.grid, names):
        rest = slope = (symmetry.slope(sample) * root).flatten() * symmetry.length
        for other in kept.values():
            rest = rest - other * (other @ rest)
        if rest @ rest > _DEPENDENT * (slope @ slope) + 1e-16 * size:
            kept[symmetry.name] = rest / rest.norm()
    return tuple(kept)


def _bends(shift: Shift, profile: Tensor) -> Tensor:
    """Return minus the second derivative, blurred over the wave's own width, which leaves no noise in it."""
    places = shift.places()
    spectrum = torch.fft.rfft(torch.diff(even := shift.evened(profile).movedim(shift.dim, -1), append=even[..., -1:]))
    k = torch.arange(spectrum.shape[-1], device=places.device).to(places.dtype) * (2 * math.pi / shift.cycle)
    power, width = spectrum.abs().square().flatten(0, -2).sum(0), shift.length / 20
    for _ in range(20):  # from above, so that noise never passes for a narrow wave
        blurred = power * torch.exp(-((k * width) ** 2)) + 1e-300
        width = max(shift.cell, 0.5 * float((blurred.sum() / (blurred * k**2).sum()).sqrt()))
    bends = torch.fft.irfft(
        spectrum * -1j * k * torch.exp(-((k * width) ** 2) / 2) * width**2 / shift.cell, len(places)
    )
    between = OpenAxis(places + shift.cell / 2, torch.ones_like(places))
    return between.at(bends, shift.axis.x).movedim(-1, shift.dim).contiguous()
