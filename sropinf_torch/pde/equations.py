"""The PDEs that come with the package."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..autodiff import check_constant
from ..errors import InputError
from ..space.grid import Length, lengths_of
from ..tensors import Array, Device, as_tensor, positive
from .base import PDE

_REMEDY = "detach it, or for derivatives pass it among the parameters of pde.rhs"


class KuramotoSivashinsky(PDE):
    """u_t = -u u_x - u_xx - nu u_xxxx.

    At nu = 4/87 on a period of 2 pi it settles on a beating, travelling wave; dt = 1e-3 suits it.

    Args:
        nu: the coefficient of the fourth derivative. The equation has no units.
        points, length: the number of grid points, and the period.

    Example:
        pde = sr.KuramotoSivashinsky(nu=1, points=64, length=22)
    """

    def __init__(
        self, nu: float = 4 / 87, points: int = 256, length: float = 2 * math.pi, *, device: Device = "cpu"
    ) -> None:
        super().__init__(
            points, positive(length, "length"), parameters={"nu": _viscosity(nu, zero=False)}, device=device
        )
        self._flux = -0.5j * self.k

    def linear(self, nu: Tensor) -> Tensor:
        return self.k**2 - nu * self.k**4

    def nonlinear(self, u_hat: Tensor, nu: Tensor) -> Tensor:
        return self._flux * self.to_spectrum(self.to_grid(u_hat).square())

    def _flux_of_square(self) -> Tensor | None:
        return self._flux if type(self).nonlinear is KuramotoSivashinsky.nonlinear else None


class AdvectionDiffusion(PDE):
    """u_t + v . grad u = nu laplacian u, in one dimension or, with a pair of velocities, two.

    Its parameters are `nu` and `v`, or `nu`, `vx` and `vy`.

    Args:
        v: the velocity, in lengths per unit of time, or a pair for two dimensions.
        nu: the diffusivity, in squared lengths per unit of time.
        points, length: the number of grid points and the period, for all axes or for each.

    Example:
        pde = sr.AdvectionDiffusion(v=(1.0, 0.5), nu=0.1, points=(32, 32))
    """

    def __init__(
        self,
        v: float | Sequence[float] = 1.0,
        nu: float = 1.0,
        points: int | Sequence[int] = 128,
        length: Length = 2 * math.pi,
        *,
        device: Device = "cpu",
    ) -> None:
        check_constant(speeds := as_tensor(v, "v"), "a PDE's own v", _REMEDY)
        velocity = speeds.reshape(-1).tolist()
        if len(velocity) not in (1, 2) or not all(map(math.isfinite, velocity)):
            raise InputError(f"v must be one finite velocity or a pair of them, got {v!r}")
        names = ("v",) if len(velocity) == 1 else ("vx", "vy")
        parameters = {"nu": _viscosity(nu), **dict(zip(names, velocity, strict=True))}
        super().__init__(points, _box(length, len(names)), degree=1, parameters=parameters, device=device)

    def linear(self, nu: Tensor, **velocity: Tensor) -> Tensor:
        axes = [self.k] if len(velocity) == 1 else list(self.k)
        return sum((-1j * v * k - nu * k**2 for v, k in zip(velocity.values(), axes, strict=True)), 0 * nu)

    def nonlinear(self, u_hat: Tensor, **parameters: Tensor) -> Tensor:
        return torch.zeros_like(u_hat)


class NavierStokes2D(PDE):
    """Incompressible flow in vorticity form: w_t + u . grad w = nu laplacian w + forcing, for a steady field or None.

    The velocity is u = (psi_y, -psi_x), with laplacian psi = -w. On 64 x 64 points, nu = 0.005 and dt = 0.01
    suit vorticity of order 10.

    Args:
        nu: the kinematic viscosity, in squared lengths per unit of time.
        points, length: the number of grid points and the period, for both axes or for each.
        forcing: (x, y), the source of vorticity per unit of time.

    Example:
        pde = sr.NavierStokes2D(nu=0.005, points=64)
    """

    def __init__(
        self,
        nu: float = 0.005,
        points: int | Sequence[int] = 64,
        length: Length = 2 * math.pi,
        *,
        forcing: Array = None,
        device: Device = "cpu",
    ) -> None:
        super().__init__(points, _box(length, 2), parameters={"nu": _viscosity(nu)}, device=device)
        kx, ky = self.k
        squared = kx**2 + ky**2
        self._velocity = torch.stack([1j * ky, -1j * kx]) / torch.where(squared > 0, squared, 1.0)
        self._forcing: Tensor | None = None
        if forcing is not None:
            values = as_tensor(forcing, "forcing", self.grid.device)
            if values.shape != self.grid.shape or not bool(values.isfinite().all()):
                raise InputError(
                    f"forcing must be a finite field of shape {self.grid.shape}, not {tuple(values.shape)}"
                )
            self._forcing = self._spectral.forward(values)

    def linear(self, nu: Tensor) -> Tensor:
        return -nu * self.k.square().sum(0)

    def nonlinear(self, w_hat: Tensor, nu: Tensor) -> Tensor:
        # Basdevant's form takes four transforms where the plain one takes five.
        kx, ky = self.k
        u, v = self.to_grid(self._velocity * w_hat[:, None]).unbind(1)
        transport = kx * ky * self.to_spectrum(v * v - u * u) + (kx**2 - ky**2) * self.to_spectrum(u * v)
        return transport if self._forcing is None else transport + self._forcing


def _viscosity(nu: float, zero: bool = True) -> float:
    check_constant(nu, "a PDE's own nu", _REMEDY)
    return positive(nu, "nu", zero)


def _box(length: Length, dims: int) -> Length:
    lengths = lengths_of(length)
    if len(lengths) > dims:
        raise InputError(f"length has {len(lengths)} entries, but this PDE has {dims} axis")
    return lengths if len(lengths) == dims else lengths * dims
