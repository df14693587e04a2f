"""A periodic PDE, solved pseudospectrally for a whole batch."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..autodiff import check_constant
from ..errors import InputError
from ..space.fields import arranged
from ..space.grid import Grid, Length
from ..space.snapshots import Snapshots
from ..tensors import Array, Device, as_tensor, moved, resolve_device, whole
from .simulate import SplitPDE, simulate
from .spectral import Spectral


class PDE:
    """du/dt = L u + N(u) on a periodic domain in up to three dimensions.

    A subclass writes `linear(**parameters)`, the factor by which L multiplies each Fourier coefficient, and
    `nonlinear(u_hat, **parameters)`, the spectrum of N(u). Spectra are (member, [field,] *k), and both methods
    get each entry of `parameters` as a keyword: a tensor that broadcasts against a spectrum.

    Args:
        points, length: the number of grid points and the period, with an entry for each axis.
        fields: the fields' names, when there are several.
        degree: of the polynomial N, at most 3. It sets the dealiasing: the 3/2 rule for 2, twice the points
            for 3.
        parameters: the default value of each coefficient that simulations may vary.
        is_complex: whether the fields are complex. Their spectra then have negative wavenumbers on every axis.

    Attributes:
        k: the wavenumbers of a spectrum. In 2-D, `kx, ky = self.k`.

    Example:
        class Heat(sr.PDE):
            def linear(self):
                return -self.k**2

            def nonlinear(self, u_hat):
                return 0 * u_hat

        pde = Heat(points=32, length=2 * np.pi)
    """

    linear: Callable[..., Any]
    """linear(**parameters): the factor by which L multiplies each Fourier coefficient."""

    nonlinear: Callable[..., Any]
    """nonlinear(u_hat, **parameters): the spectrum of N(u). Linear terms that couple fields go here too."""

    def __init__(
        self,
        points: int | Sequence[int],
        length: Length = 2 * math.pi,
        *,
        fields: Sequence[str] | None = None,
        degree: int = 2,
        parameters: Mapping[str, float] | None = None,
        is_complex: bool = False,
        device: Device = "cpu",
    ) -> None:
        if not (hasattr(self, "linear") and hasattr(self, "nonlinear")):
            raise InputError(f"{type(self).__name__} must define the methods linear and nonlinear")
        self.grid = grid = Grid(points, length, device=resolve_device(device))
        if None in grid.length:
            raise InputError("a spectral PDE is periodic along every axis; give each a length")
        if whole(degree, "degree") > 3:
            raise InputError(f"degree must be 1, 2 or 3, got {degree}")
        self.fields, self.degree = None if fields is None else tuple(fields), degree
        self.is_complex = bool(is_complex)
        for name, value in (parameters or {}).items():
            check_constant(value, f"a PDE's own {name}", "detach it, or pass it among the parameters of pde.rhs")
        self.parameters = {name: float(value) for name, value in (parameters or {}).items()}
        self._spectral = Spectral(grid.shape, grid.periods, degree, self.is_complex, grid.device)
        self.k = self._spectral.k[0] if len(grid.shape) == 1 else self._spectral.k

    @property
    def x(self) -> Tensor:
        """The grid's coordinates. In 2-D, `x, y = pde.x`, each shaped like a field."""
        x = self.grid.x
        return x[0] if len(x) == 1 else torch.stack(torch.meshgrid(*x, indexing="ij"))

    def to_grid(self, u_hat: Tensor) -> Tensor:
        """A spectrum's values on a grid fine enough that products of them do not alias.

        Example:
            square_hat = pde.to_spectrum(pde.to_grid(torch.fft.rfft(u0[None], norm="forward")) ** 2)
        """
        return self._spectral.to_grid(u_hat)

    def to_spectrum(self, values: Tensor) -> Tensor:
        """The spectrum of values on the fine grid, cut back to the resolved modes."""
        return self._spectral.to_spectrum(values)

    def rhs(self, u: Array, parameters: Mapping[str, Array] | None = None) -> Tensor:
        """du/dt at fields (..., [field,] *space). A parameter is a number, or has the leading shape of `u`.

        Example:
            dudt = pde.rhs(data.u)
        """
        u = self._checked(u)
        split, leading = self._split(u.device), u.shape[: u.ndim - len(self._shape)]
        given = {name: as_tensor(value, name, u.device) for name, value in (parameters or {}).items()}
        values = split.keywords({name: value.expand(leading).reshape(-1) for name, value in given.items()})
        u_hat = split.spectral.forward(u.reshape(-1, *self._shape))
        rate = split.linear(**values) * u_hat + split.nonlinear(u_hat, **values)
        return split.spectral.backward(rate).reshape(u.shape)

    def simulate(
        self,
        u0: Array,
        t: Array,
        dt: float = 1e-3,
        parameters: Mapping[str, Array] | None = None,
        *,
        progress: Callable[[float], None] | None = None,
    ) -> Snapshots:
        """Advance the initial states with RK3CN, and return the snapshots at `t` with their derivatives.

        Args:
            u0: ([member,] [field,] *space), at the time t[0].
            dt: the largest step. Steps shrink to land on each of `t`.
            parameters: by name, values that replace the defaults and are kept in the snapshots: (member,)
                constants, (member, time) inputs sampled at `t`, or a `Signal` of one input.
            progress: called now and then with the fraction done.

        Returns:
            `Snapshots` of shape (member, time, [field,] *space). A member that blows up raises an error that names it.

        Example:
            runs = pde.simulate(u0, t, dt=0.01, parameters={"nu": [0.1, 0.2]})
        """
        u0 = self._checked(u0)
        if u0.ndim > len(self._shape) + 1:
            raise InputError(f"u0 has shape {tuple(u0.shape)}; expected {self._shape} or one of those per member")
        return simulate(self._split(u0.device), u0.reshape(-1, *self._shape), t, dt, parameters or {}, progress)

    def to(self, device: Device) -> Self:
        """A copy whose tensors are on `device`."""
        pde: Self = moved(self, device)
        pde.grid, pde._spectral = self.grid.to(device), moved(self._spectral, device)
        return pde

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.fields is None else (len(self.fields), *self.grid.shape)

    def _checked(self, u: Array) -> Tensor:
        device = None if self.grid.device.type == "cpu" else self.grid.device
        u = as_tensor(arranged(u, "u", self.grid, self.fields), "u", device, allow_complex=self.is_complex)
        if tuple(u.shape[-len(self._shape) :]) != self._shape:
            raise InputError(
                f"a state of this PDE has shape {self._shape}, but the last axes of {tuple(u.shape)} differ"
            )
        return u

    def _keywords(self, per_member: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Every parameter, shaped to broadcast against a spectrum."""
        if unknown := sorted(set(per_member) - set(self.parameters)):
            raise InputError(f"{type(self).__name__} has no parameter {unknown[0]!r}; it has {list(self.parameters)}")
        values = {name: self.k.new_full((), value) for name, value in self.parameters.items()}
        return values | {name: value.reshape(-1, *[1] * len(self._shape)) for name, value in per_member.items()}

    def _split(self, device: Device) -> SplitPDE:
        pde: PDE = self.to(device)
        functions = pde._keywords, pde.linear, pde.nonlinear, pde.rhs
        return SplitPDE(pde.grid, pde.fields, pde._spectral, *functions, pde._flux_of_square())

    def _flux_of_square(self) -> Tensor | None:
        return None
