"""One rule for timing every call."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

RUNS, BUDGET = 5, 4.0
RULE = f"Each time is the best of {RUNS} runs, or of as many as start within {BUDGET:g} s."


def timed(call: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def best_of(call: Callable[[], T], quick: bool = False) -> tuple[float, T]:
    seconds, result = timed(call)
    runs = [seconds]
    while not quick and len(runs) < RUNS and sum(runs) < BUDGET:
        runs.append(timed(call)[0])
    return min(runs), result
