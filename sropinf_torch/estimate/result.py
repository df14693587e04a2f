"""What `assimilate` returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING

from torch import Tensor

from ..errors import InputError
from ..space.labelled import data_array
from ..space.layout import Layout
from ..tensors import Array, positive

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Estimate:
    """The field at each time of the readings, and how uncertain it is. Get one from `assimilate`.

    Attributes:
        t: (time,), the readings' distinct times in rising order, in the model's unit.
        u: (time, [field,] *space), the members' mean.
        spread: shaped as `u`, the standard deviation of its error, in the fields' units.
        parameters, parameter_spread: (time, p), the same for the model's parameters. One that was given has no spread.
        noise: (sensor,), the standard deviation of each sensor's noise, as given or as estimated by the end.
        misfit: (time,), the mean square of the readings' distance from the forecast, over its expected value. It is
            about 1 while all is well, and NaN where there is no reading.
        lost: (time,), True where the readings disagreed with the estimate for long. The spread there is widened.
        failed: (time,), how many members failed on the way to each time, and were replaced.
        states: (member, state), the ensemble at the last time, for the model's `integrate` and `decode`.

    Example:
        estimate = sr.assimilate(model, sr.Observations(data.u[0, :, ::8], t, at=pde.x[::8], noise=0.1))
        low, high = estimate.band(0.9)
        ahead = estimate.predict(estimate.t[-1] + torch.arange(1, 11))
    """

    t: Tensor
    u: Tensor
    spread: Tensor
    parameters: Tensor
    parameter_spread: Tensor
    noise: Tensor
    misfit: Tensor
    lost: Tensor
    failed: Tensor
    states: Tensor
    _layout: Layout = field(repr=False)
    _continue: Callable[[Array, Array], "Estimate"] = field(repr=False)

    def band(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the bounds, each shaped as `u`, between which a value lies with this probability.

        The error is taken to be Gaussian. A complex field's real and imaginary parts each have their own bounds.
        """
        if (level := positive(level, "level")) >= 1:
            raise InputError(f"level is a probability, and must be below 1, as 0.9 is; got {level:g}")
        half = NormalDist().inv_cdf((1 + level) / 2) * self.spread
        half = half * (1 + 1j) / math.sqrt(2) if self.u.is_complex() else half
        return self.u - half, self.u + half

    def predict(self, t: Array, parameters: Array = None) -> "Estimate":
        """Forecast from the last estimate, with the model's error, to rising times or dates (time,) at or after it.

        A model that was given inputs in time needs them again, as (time, p) or as a `Signal`.
        """
        return self._continue(t, parameters)

    def to_xarray(self) -> "xarray.Dataset":
        """Return `u`, `spread` and `lost` with their coordinates. A clock with an origin gives dates."""
        import xarray

        layout, lost = self._layout, {"lost": self.lost[None]}
        arrays = {"u": self.u, "spread": self.spread}
        labelled = {
            k: data_array(u[None], self.t, layout.grid, layout.names, layout.clock, lost) for k, u in arrays.items()
        }
        return xarray.Dataset(labelled).isel(trajectory=0)
