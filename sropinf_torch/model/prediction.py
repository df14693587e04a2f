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
        shift: (member, time, shift): how far the template has moved under each of the `symmetries`: along
            the axes, and then in phase, in radians.
        status, failed_at: as in `Solution`.
    """

    t: Tensor
    u: Tensor
    shift: Tensor
    status: Tensor
    failed_at: Tensor
    layout: Layout | None = field(default=None, repr=False, compare=False)
    symmetries: tuple[str, ...] = ()

    def to_xarray(self) -> "xarray.DataArray":
        """`u` with its coordinates, among them `status` and each shift. A clock with an origin gives dates."""
        if (layout := self.layout) is None:
            raise InputError("this Prediction has no grid to label it with; get it from a model's predict")
        shifts = {f"shift_{name}": shift for name, shift in zip(self.symmetries, self.shift.unbind(-1), strict=False)}
        return data_array(self.u, self.t, layout.grid, layout.names, layout.clock, {"status": self.status} | shifts)
