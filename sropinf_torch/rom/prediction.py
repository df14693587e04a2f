"""What a forecast returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

from ..errors import InputError
from ..space.labelled import data_array
from ..space.layout import Layout

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Prediction:
    """Forecast fields. After a member's failure its `u` and `shift` are NaN.

    Attributes:
        u: (member, time, [field,] *space).
        shift: (member, time, shift): how far the template has moved along each periodic axis.
        status, failed_at: as in `Solution`.
    """

    t: Tensor
    u: Tensor
    shift: Tensor
    status: Tensor
    failed_at: Tensor
    layout: Layout | None = field(default=None, repr=False, compare=False)

    def to_xarray(self) -> "xarray.DataArray":
        """`u` with its coordinates, among them `status` and each shift. A clock with an origin gives dates."""
        if (layout := self.layout) is None:
            raise InputError("this Prediction has no grid to label it with; get it from a model's predict")
        axes = [axis for axis, length in zip("xyz", layout.grid.length, strict=False) if length is not None]
        shifts = {f"shift_{axis}": shift for axis, shift in zip(axes, self.shift.unbind(-1), strict=False)}
        return data_array(self.u, self.t, layout.grid, layout.names, layout.clock, {"status": self.status} | shifts)
