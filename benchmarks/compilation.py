"""What each compiled method's first solve costs beyond a later one. It needs a process of its own."""

import json
import sys
from functools import partial

import sropinf_torch as sr

from .timing import timed

METHODS = ("radau", "tsit5")


def first_calls(model_file: str) -> list[float]:
    """The first also imports Numba."""
    model = sr.load_model(model_file)
    solve = partial(model.integrate, model.encode(model.modes[0]), [0.0, 1e-6], backend="numba")
    return [timed(call)[0] - timed(call)[0] for call in (partial(solve, method=method) for method in METHODS)]


if __name__ == "__main__":
    print(json.dumps(first_calls(sys.argv[1])))
