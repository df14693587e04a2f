"""What the PyTorch solvers need from an ODE."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ..autodiff import check_unbatched
from ..errors import InputError
from .tableau import EPSILON

Function = Callable[[Tensor, Tensor], Tensor]


class System(Protocol):
    """Evaluated at several points per member: t is (member, point) and y is (member, point, state)."""

    def rhs(self, t: Tensor, y: Tensor) -> Tensor: ...

    def jacobian(self, t: Tensor, y: Tensor) -> Tensor:
        """(member, point, state, state), with d rhs_i / d y_j at [..., i, j]."""
        ...

    def select(self, members: Tensor) -> "System": ...


@dataclass(frozen=True)
class FunctionSystem:
    """A user's rhs(t, y).

    It may close over values per member, so it always sees the whole batch, in order. Members that are not
    selected rest at their initial states. It gets copies, and its results are copied, so it may write into either.
    """

    function: Function
    derivative: Function | None
    t0: Tensor  # (member, 1)
    end: Tensor  # (member, 1): it is never asked about a later time, as by rounding or for a member that is done
    y0: Tensor  # (member, state); finite, or a resting member would put NaN in every gradient
    floor: Tensor  # (state,): the size below which a component counts as small
    backward: bool  # the solver's time is the negative of the user's
    members: Tensor | None = None

    def rhs(self, t: Tensor, y: Tensor) -> Tensor:
        return self._apply(self.function, t, y, "rhs", self.y0.shape)

    def jacobian(self, t: Tensor, y: Tensor) -> Tensor:
        if self.derivative is not None:
            return self._apply(self.derivative, t, y, "jacobian", (*self.y0.shape, y.shape[-1]))
        steps = EPSILON**0.5 * torch.maximum(y.abs(), self.floor)
        here = self.rhs(t, y)
        units = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
        return torch.stack([self.rhs(t, y + steps * unit) - here for unit in units], -1) / steps[..., None, :]

    def select(self, members: Tensor) -> "FunctionSystem":
        return replace(self, members=members if self.members is None else self.members[members])

    def _apply(self, function: Function, t: Tensor, y: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
        results = []
        for time, state in zip(t[..., None].unbind(1), y.unbind(1), strict=True):
            if self.members is None:
                state = state.clone()
            else:
                time, state = self.t0.index_copy(0, self.members, time), self.y0.index_copy(0, self.members, state)
            time = torch.minimum(time, self.end)
            result = function(-time if self.backward else time, state)
            if not isinstance(result, Tensor) or result.shape != shape or result.is_complex():
                found = f"{result.dtype} {tuple(result.shape)}" if isinstance(result, Tensor) else type(result)
                raise InputError(
                    f"{name}(t, y) must return a real tensor of shape {tuple(shape)}, but gave {found}; "
                    "t is (member, 1) and y is (member, state)"
                )
            results.append(result.clone() if self.members is None else result[self.members])
        values = torch.stack(results, 1).to(y.dtype)
        check_unbatched(values)
        return -values if self.backward else values
