"""What a forecast returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..space.labelled import data_array
from ..space.layout import Layout
from ..tensors import to_numpy
from .skill import NEVER_VALIDATED, Skill

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Prediction:
    """Forecast fields. After a member's failure its `u` and `shift` are NaN.

    Attributes:
        t: (time,) or (member, time), in the model's unit.
        u: (member, time, [field,] *space), in the units of the training data.
        shift: (member, time, shift): how far the template has moved under each of the `symmetries`: along
            the axes, and then in phase, in radians.
        status, failed_at: as in `Solution`.

    Example:
        forecast = model.predict(u0, t)
        last_field = forecast.u[0, -1]
    """

    t: Tensor
    u: Tensor
    shift: Tensor
    status: Tensor
    failed_at: Tensor
    layout: Layout | None = field(default=None, repr=False, compare=False)
    symmetries: tuple[str, ...] = ()
    _skill: Skill | None = field(default=None, repr=False, compare=False)
    _leads: Tensor | None = field(default=None, repr=False, compare=False)

    def band(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the lower and upper edges of an error band, each shaped as `u` and in its units.

        In validation, this share of the points had errors within the band at the same lead time. It has one width
        for all points of a field, and bounds the real and imaginary parts of a complex one separately. Beyond the
        leads that were validated it is as wide as for a forecast without skill, and a warning says so.

        Example:
            low, high = sr.emulate(data).predict(data, [2.1, 2.2]).band(0.9)
        """
        if self._skill is None or self._leads is None or self.layout is None:
            raise InputError(NEVER_VALIDATED)
        leads = to_numpy(self._leads)
        widths = torch.as_tensor(self._skill.half_widths(level, leads), device=self.u.device)
        if self._skill.is_beyond(leads).any():
            warn("beyond_validation", self._skill.limit_in_words)
        widths = widths if self.layout.has_field_axis else widths[..., 0]
        widths = widths.view(*widths.shape, *[1] * len(self.layout.grid.shape))
        widths = torch.complex(widths, widths) if self.u.is_complex() else widths
        return self.u - widths, self.u + widths

    def to_xarray(self) -> "xarray.DataArray":
        """`u` with its coordinates, among them `status` and each shift. A clock with an origin gives dates."""
        if (layout := self.layout) is None:
            raise InputError("this Prediction has no grid to label it with; get it from a model's predict")
        shifts = {f"shift_{name}": shift for name, shift in zip(self.symmetries, self.shift.unbind(-1), strict=False)}
        return data_array(self.u, self.t, layout.grid, layout.names, layout.clock, {"status": self.status} | shifts)
