"""A bounded axis along which a field can be shifted, because it goes on unchanged beyond both ends."""

import numpy as np
import torch
from torch import Tensor

from .axes import Axis

_SIDE = 4  # points on each side that give a point its slope and curvature
_MARGIN = 0.04  # of the length, at each end


class OpenAxis(Axis):
    """Rising or falling points, even or not, joined by quintic Hermite splines. It acts on the last dimension.

    Beyond an end the field has its mean over the margin there. The last value alone would spread its noise over
    all that a shift uncovers, and so make modes.
    """

    def __init__(self, x: Tensor, weights: Tensor) -> None:
        super().__init__(x, weights)
        self.low, self.length = float(x.min()), float(x.max() - x.min())
        side = min(_SIDE, len(x) - 1)
        mirrored = torch.cat([2 * x[0] - x[1 : side + 1].flip(0), x, 2 * x[-1] - x[-side - 1 : -1].flip(0)])
        offsets = mirrored.unfold(0, 2 * side + 1, 1) - x[:, None]
        unit = offsets.abs().amax(1, keepdim=True)
        taylor = torch.linalg.inv((offsets / unit)[:, None] ** torch.arange(2 * side + 1, device=x.device)[:, None])
        self._slope, self._bend = (taylor[..., 1] / unit).T.contiguous(), (2 * taylor[..., 2] / unit**2).T.contiguous()
        self._margins = self.margins(0)

    def margins(self, inward: int) -> Tensor:
        """Return the weights (point, 2) of the mean over each end's margin, or a strip `inward` margins in."""
        depth = (self.x[:, None] - self.x[[0, -1]]).abs() / (_MARGIN * self.length)
        beyond = (depth - inward - 0.5).abs()
        inside = (beyond <= beyond.amin(0).clamp(min=0.5 + 1e-9)).to(depth.dtype)
        return inside / inside.sum(0)

    def shift(self, u: Tensor, amount: Tensor) -> Tensor:
        return self.at(u, self.x - amount)

    def derivative(self, u: Tensor) -> Tensor:
        return _stencil(u, self._slope)

    def at(self, u: Tensor, where: Tensor) -> Tensor:
        """Return the values at the places `where`, whose leading dimensions broadcast against those of `u`."""
        x, sign = self.x, torch.sign(self.x[-1] - self.x[0])
        cell = (torch.searchsorted(sign * x, sign * where.detach().contiguous(), right=True) - 1).clamp(0, len(x) - 2)
        gap = x[cell + 1] - x[cell]
        ahead = (where - x[cell]) / gap
        leading = np.broadcast_shapes(u.shape[:-1], where.shape[:-1])
        tables = [table.expand(*leading, -1) for table in (u, self.derivative(u), _stencil(u, self._bend))]
        excess = u @ self._margins - u[..., [0, -1]]

        def part(end: int, away: Tensor, step: Tensor) -> Tensor:
            """Return what one end of each cell adds at a place that is `away` cells from it."""
            value, slope, bend = (table.gather(-1, (cell + end).expand(*leading, -1)) for table in tables)
            s, out = away.clamp(0, 1), (-away).clamp(0, 1)
            fade = (1 - s) ** 3
            inside = value * (fade * (1 + 3 * s + 6 * s**2)) + slope * (fade * step * s * (1 + 3 * s))
            return inside + bend * (fade * (step * s) ** 2 / 2) + excess[..., end, None] * (out**2 * (3 - 2 * out))

        return part(0, ahead, gap) + part(1, 1 - ahead, -gap)


def _stencil(u: Tensor, weights: Tensor) -> Tensor:
    side, count = len(weights) // 2, u.shape[-1]
    padded = torch.cat([u[..., :1]] * side + [u] + [u[..., -1:]] * side, -1)
    result = torch.zeros_like(u)
    for first, row in enumerate(weights):
        result = torch.addcmul(result, padded[..., first : first + count] - u, row)
    return result
