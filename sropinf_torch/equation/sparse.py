"""The few columns that best explain a target. The matrices are small, so the work is NumPy's, on the host.

Elimination and exchange find the best set of each size. Columns are scaled, so that units change nothing. Of terms that
fit equally well, as on one sine, the simplest is taken.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular

MAX_SIZE = 16  # terms in one field's equation
FLOOR = 3e-5  # relative errors below this are as likely those of the solver that made the data
_RIDGE = 1e-8
_CHANCE = 4.0  # over the number of rows: the share by which noise alone may make one column fit better than another

Support = tuple[int, ...]


def score(error: float, size: int, keep: float) -> float:
    """Return log(error) plus a penalty per term, so that a term pays if it cuts the error to the share `keep`."""
    return math.log(error + FLOOR) - size * math.log(keep)


def triangle(matrix: np.ndarray) -> np.ndarray:
    """Return the triangular factor R of the matrix's QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class SparseProblem:
    """min |columns c - target| over sparse c. Scaling the columns makes the choice independent of units."""

    def __init__(self, columns: np.ndarray, target: np.ndarray, allowed: np.ndarray, rows: int) -> None:
        self._equal = 1 + max(1e-3, _CHANCE / rows)  # the ratio within which two residuals count as equal
        self.sizes = np.linalg.norm(columns, axis=0)
        self.allowed = np.flatnonzero(allowed & (self.sizes > 0))
        self.columns, self.target = columns / np.where(self.sizes > 0, self.sizes, 1), target

    def fit(self, support: Support) -> tuple[np.ndarray, float]:
        """Fit these columns, and return the coefficients of all (zero for the others) and the residual's norm."""
        coefficients, chosen = np.zeros(len(self.sizes)), list(support)
        solution = np.linalg.lstsq(self.columns[:, chosen], self.target, rcond=1e-12)[0]
        coefficients[chosen] = solution / self.sizes[chosen]
        return coefficients, float(np.linalg.norm(self.columns[:, chosen] @ solution - self.target))

    def path(self, without: int | None = None, most: int = MAX_SIZE) -> list[tuple[Support, float]]:
        """Return the best support found of each size from 0 on, with its residual, until more would not help."""
        allowed = self.allowed[self.allowed != without]
        order, least = self.elimination(allowed)
        found: list[tuple[Support, float]] = [((), float(np.linalg.norm(self.target)))]
        while len(found) <= min(most, len(allowed)) and found[-1][1] > 1.2 * least + 0.1 * FLOOR:
            seeds = {self._extended(found[-1][0], allowed)[0], tuple(sorted(order[: len(found)]))}
            found.append(min((self._swapped(seed, allowed) for seed in sorted(seeds)), key=lambda pair: pair[1]))
        return found

    def rival(self, support: Support) -> Support | None:
        """Return a support without one of these columns, and at most one larger, that fits as well; or None."""
        limit = 1.5 * self.fit(support)[1] + FLOOR
        paths = (self.path(without=column, most=len(support) + 1) for column in support)
        return next((other for path in paths for other, miss in path if miss <= limit), None)

    def elimination(self, allowed: np.ndarray) -> tuple[list[int], float]:
        """Return the columns in the order of backward elimination, most useful first, and the residual of all."""
        count = len(allowed)
        stacked = np.block([[self.columns[:, allowed], self.target[:, None]], [_RIDGE * np.eye(count, count + 1)]])
        r = triangle(stacked)
        # The coefficients are inverse @ z. Dropping a column projects the other rows of `inverse` off its own.
        inverse, z = solve_triangular(r[:count, :count], np.eye(count)), r[:count, count]
        left, dropped = allowed.tolist(), []
        while left:
            rows = inverse / np.linalg.norm(inverse, axis=1, keepdims=True)
            weakest = int(np.abs(rows @ z).argmin())
            dropped.append(left.pop(weakest))
            inverse = np.delete(inverse, weakest, 0)
            inverse -= np.outer(inverse @ rows[weakest], rows[weakest])
        return dropped[::-1], float(abs(r[count, count]))

    def _extended(self, support: Support, allowed: np.ndarray) -> tuple[Support, float]:
        """Return the support with the column added that helps most (of equals, the simplest), and its residual."""
        q = np.linalg.qr(self.columns[:, list(support)])[0]
        others, rest = (values - q @ (q.T @ values) for values in (self.columns[:, allowed], self.target))
        lengths = np.linalg.norm(others, axis=0)
        others = others / np.where(lengths > 1e-10, lengths, np.inf)
        misses = np.linalg.norm(rest[:, None] - others * (rest @ others), axis=0)
        misses[np.isin(allowed, support)] = np.inf
        best = int(np.argmax(misses <= self._equal * misses.min() + 1e-3 * FLOOR))
        return tuple(sorted((*support, int(allowed[best])))), float(misses[best])

    def _swapped(self, support: Support, allowed: np.ndarray) -> tuple[Support, float]:
        """Exchange columns one at a time while that helps, or gives a simpler term that fits as well."""
        best = support, math.inf
        for _ in range(3):
            before = best[0]
            for column in before:
                trial = self._extended(tuple(other for other in best[0] if other != column), allowed)
                is_simpler = sum(trial[0]) < sum(best[0]) and trial[1] <= self._equal * best[1]
                if column in best[0] and (is_simpler or trial[1] < 0.999 * best[1]):
                    best = trial
            if best[0] == before:
                break
        return best
