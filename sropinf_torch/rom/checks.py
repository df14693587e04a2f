"""The warnings of a reduced model about its initial states and its forecasts."""

from torch import Tensor

from ..errors import warn
from .basis import Basis
from .template import Template


def warn_if_without_phase(template: Template, u: Tensor) -> None:
    layout, centred = template.layout, template.layout.centre(u)
    lacking = (
        template.phase_strength(centred) <= 1e-13 * (layout.energy(layout.pack(u)) + layout.energy(centred)).sqrt()
    )
    if bool(lacking.any()):
        warn(
            "no_phase",
            "initial state(s) have no phase: they are zero or flat, or lack the "
            "template's wave, so their speed is undefined and their forecasts fail or mean nothing. Start from a field "
            "that has that wave, or fit with delta above 0 or with template none.",
            int(lacking.sum()),
            len(u),
        )


def warn_at_ends(template: Template, t: Tensor, shift: Tensor) -> None:
    """Warn if the shifts (member, time, shift) of forecasts carry the wave to an end of an open axis."""
    if not template.has_ends:
        return
    low, high = template.shift_limits()
    for name, beyond in zip(template.symmetries, ((shift < low) | (shift > high)).unbind(-1), strict=True):
        if bool(beyond.any()):
            warn(
                "reaches_end",
                f"The wave reaches an end of {name} at t = {float(t.detach().expand_as(beyond)[beyond].min()):g}, and "
                "the model lets it pass as if there were none. Trust the forecast only until then, or fit data that "
                f"reaches the end, without {name} in symmetries.",
            )


def warn_if_unfamiliar(basis: Basis, outside: Tensor, distance: Tensor) -> None:
    far = (outside > max(0.02, 3 * basis.residual)) | (distance > max(0.5, 3 * basis.residual))
    if bool(far.any()):
        first = int(far.int().argmax())
        warn(
            "unfamiliar_start",
            "initial state(s) lie far from the basis or the training data: "
            f"{float(outside[first]):.1%} of the first of them is outside the basis, and it is "
            f"{float(distance[first]):.0%} from the nearest training state. The forecast may be poor; "
            "train on such states, or raise the rank.",
            int(far.sum()),
            len(far),
        )
