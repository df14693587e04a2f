"""A quadratic model with one shift, written out for other solvers in the form that each runs fastest.

    f = A a + B(a, a),    c' = -(p a + Q(a, a)) / (s a),    a' = f + c' C a

Four forms were timed: a product with all pairs a_i a_j, one with the distinct pairs (gathered, or selected
by matrices), and two nested matrix-vector products.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import sropinf_torch as sr


class Equation:
    def __init__(self, model: sr.ReducedModel) -> None:
        operators = {name: value.numpy() for name, value in model.operators().items()}
        self.rank = model.rank
        self.linear = np.concatenate([operators["A"], operators["p"]])
        self.quadratic = np.concatenate([operators["B"], operators["Q"]])
        self.transport = np.concatenate([operators["C"][0], operators["s"][0]])
        self._rows = self.quadratic.reshape(-1, self.rank)

    def rhs(self, t: float, y: np.ndarray) -> np.ndarray:
        """For one member. NumPy's cost is per call, and nested products need the fewest."""
        a = y[:-1]
        slope, moved = (self._rows.dot(a).reshape(self.linear.shape) + self.linear).dot(a), self.transport.dot(a)
        speed = -slope[-1] / moved[-1]
        slope += speed * moved
        slope[-1] = speed
        return slope

    def jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        a = y[:-1]
        half, moved = self._rows.dot(a).reshape(self.linear.shape), self.transport.dot(a)
        speed = -(half[-1] + self.linear[-1]).dot(a) / moved[-1]
        at_fixed_speed = 2 * half + self.linear + speed * self.transport
        speed_gradient = -at_fixed_speed[-1] / moved[-1]
        result = np.zeros((len(y), len(y)))
        result[:, :-1] = at_fixed_speed + np.outer(moved, speed_gradient)
        result[-1, :-1] = speed_gradient
        return result

    def batched(self, array: Callable[[np.ndarray], Any], concatenate: Callable[..., Any]) -> Callable[..., Any]:
        """For PyTorch or JAX, on states (state, [member]). The distinct pairs halve a batch's arithmetic."""
        rank = self.rank
        rows, columns = np.triu_indices(rank)
        packed = self.quadratic[:, rows, columns] * np.where(rows == columns, 1, 2)
        linear = np.concatenate([self.linear, self.transport])
        i, j, packed, linear = (array(np.ascontiguousarray(x)) for x in (rows, columns, packed, linear))

        def rhs(t: Any, y: Any, args: None = None) -> Any:
            terms = linear @ y[:rank]
            slope = packed @ (y[i] * y[j]) + terms[: rank + 1]
            speed = -slope[rank:] / terms[-1:]
            return concatenate([slope[:rank] + speed * terms[rank + 1 : -1], speed])

        return rhs
