"""The relative error of a forecast, in all and up to each time."""

from torch import Tensor

from ..errors import InputError
from ..tensors import Array, as_tensor
from .fields import comparable
from .grid import Grid


def cumulative_error(u: Array, truth: Array, *, grid: Grid | None = None, per_field: bool = False) -> Tensor:
    """Return the relative error up to each time, as (trajectory, time). It is NaN from a failure on.

    Args:
        u, truth: (trajectory, time, [field,] *space). One scalar 1-D run may leave out the first axis. Values
            that are NaN in the truth are missing, and do not count. xarray objects go by their labels.
        grid: gives the quadrature weights, which matter on uneven points.
        per_field: keep the field axis, as a last one.

    Example:
        so_far = sr.cumulative_error(model.predict(data.u[:, 0], t).u, data.u)
    """
    return _squared_error(u, truth, grid, per_field).sqrt()


def _squared_error(u: Array, truth: Array, grid: Grid | None, per_field: bool) -> Tensor:
    u, truth = comparable(u, truth, grid)
    u = as_tensor(u, "u", allow_complex=True)
    truth = as_tensor(truth, "truth", u.device, allow_complex=True)
    u, truth = (v[None] if v.ndim == 2 else v for v in (u, truth))
    if u.shape != truth.shape or u.ndim < 3 + per_field:
        raise InputError(
            f"u has shape {tuple(u.shape)} and truth {tuple(truth.shape)}; both must be "
            f"(trajectory, time, {'field,' if per_field else '[field,]'} *space)"
        )
    if grid is not None and tuple(u.shape[2 + per_field :][-len(grid.shape) :]) != grid.shape:
        raise InputError(f"u has shape {tuple(u.shape)}, which does not end in the grid's {grid.shape}")

    def energy(v: Tensor) -> Tensor:
        square = (v * v.conj()).real
        weighted = square if grid is None else square * grid.weights.to(v.device)
        return weighted.flatten(2 + per_field).sum(-1).cumsum(1)

    ignored = truth.isnan()  # a gap, a masked point or the padding of a shorter run
    if grid is not None and grid.mask is not None:
        ignored = ignored | grid.mask.to(u.device)
    return energy((u - truth).masked_fill(ignored, 0)) / energy(truth.masked_fill(ignored, 0))


def relative_error(u: Array, truth: Array, *, grid: Grid | None = None, per_field: bool = False) -> Tensor:
    """Return sqrt(sum ||u - truth||^2 / sum ||truth||^2), with the sums over time, as one fraction per trajectory.

    A failed trajectory gives NaN. The arguments are those of `cumulative_error`, and `u` and `truth` are
    (trajectory, time, [field,] *space).

    Example:
        errors = sr.relative_error(model.predict(data.u[:, 0], t).u, data.u)
    """
    return _squared_error(u, truth, grid, per_field)[:, -1].sqrt()
