"""L-BFGS for a loss whose gradient costs twenty times its value, and which has cliffs.

PyTorch's takes a gradient at every trial point, interpolates through the cliffs, and stops at absolute
tolerances. This one backtracks on values alone, and its state is a few tensors.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MEMORY = 50
_TRIALS = 10
_SHRINK = 0.3


class LBFGS:
    """Minimises a positive loss of one vector.

    Attributes:
        x: the current point.
        memory: the latest "steps" and the "changes" of the gradient across them, and the "gradient" itself.
        stalled: the last call found no lower loss, even straight downhill.
    """

    def __init__(self, x: Tensor, memory: dict[str, Tensor]) -> None:
        self.x, self.memory, self.stalled = x, memory, False

    def step(self, loss: Callable[[Tensor], float], gradient: Callable[[Tensor], Tensor]) -> None:
        x, memory = self.x, self.memory
        if not memory:
            memory.update(gradient=gradient(x), steps=x.new_zeros(0, len(x)), changes=x.new_zeros(0, len(x)))
        value = loss(x)
        step = self._search(loss, x, value)
        if step is None and len(memory["steps"]):
            memory.update(steps=memory["steps"][:0], changes=memory["changes"][:0])
            step = self._search(loss, x, value)
        self.stalled = step is None
        if step is not None:
            self.x = x + step
            self._remember(step, gradient(self.x))

    def _search(self, loss: Callable[[Tensor], float], x: Tensor, value: float) -> Tensor | None:
        """The longest trial step that meets Armijo's condition."""
        step = self._direction(value)
        for _ in range(_TRIALS):
            slope = float(self.memory["gradient"] @ step)
            if not (slope < 0 and bool(step.isfinite().all())):
                break
            if loss(x + step) < value + 1e-4 * slope:
                return step
            step = _SHRINK * step
        return None

    def _direction(self, value: float) -> Tensor:
        """The two-loop recursion."""
        q, steps, changes = (self.memory[name] for name in ("gradient", "steps", "changes"))
        if not len(steps):
            return -value / (q @ q) * q  # to where the tangent reaches zero
        curvatures, shares = (steps * changes).sum(1), []
        for i in reversed(range(len(steps))):
            shares.append(steps[i] @ q / curvatures[i])
            q = q - shares[-1] * changes[i]
        q = q * curvatures[-1] / (changes[-1] @ changes[-1])
        for i, share in enumerate(reversed(shares)):
            q = q + (share - changes[i] @ q / curvatures[i]) * steps[i]
        return -q

    def _remember(self, step: Tensor, gradient: Tensor) -> None:
        change = gradient - self.memory["gradient"]
        self.memory["gradient"] = gradient
        if bool(step @ change > 1e-10 * step.norm() * change.norm()):
            for name, row in (("steps", step), ("changes", change)):
                self.memory[name] = torch.cat([self.memory[name][1 - _MEMORY :], row[None]])
