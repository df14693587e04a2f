"""One rule for timing every call."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

T = TypeVar("T")

FEWEST, MOST, BUDGET = 3, 9, 3.0
RULE = f"Each time is the median of {FEWEST} to {MOST} runs, as many as start within {BUDGET:g} s, with their range."


class Seconds(float):
    """The median of several runs. Dividing it among members keeps the runs, so that tables can show their range."""

    runs: Sequence[float]

    def __new__(cls, runs: Sequence[float]) -> Self:
        median = super().__new__(cls, statistics.median(runs))
        median.runs = runs
        return median

    def __truediv__(self, other: float) -> float:
        return Seconds([run / other for run in self.runs]) if isinstance(other, int) else float(self) / other


def timed(call: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def median_of(call: Callable[[], T], quick: bool = False) -> tuple[Seconds, T]:
    seconds, result = timed(call)
    runs = [seconds]
    while not quick and (len(runs) < FEWEST or (len(runs) < MOST and sum(runs) < BUDGET)):
        runs.append(timed(call)[0])
    return Seconds(runs), result
