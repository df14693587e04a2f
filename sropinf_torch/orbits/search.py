"""`find_orbits`: from guesses to a list of distinct solutions, within a budget."""

import time
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor

from ..cores import small_operations
from ..errors import InputError, collecting_warnings, warn
from ..model.base import Model
from ..space.snapshots import Snapshots
from ..tensors import Array, as_tensor, positive, whole
from .flow import Flow, constant_parameters
from .guesses import Guess, Record, encoded, loops_of
from .inputs import checked_data, checked_model, shared_parameters, warn_if_untrusted
from .orbit import Orbit, Orbits
from .shooting import POLISH, SEARCH, Loop, close
from .solutions import Solution, simplified

_BATCH, _BATCH_VALUES = 16, 1024  # the most guesses that are solved together, and the most values in their states
_GUESSES, _GUESS_VALUES, _FEWEST_GUESSES = 128, 128 * 64, 6  # the default budget, which shrinks for a large state
# By default the search ends once so many guesses have led to known solutions since the last new one. Two that fail
# cancel one, since they show that there is more to find.
_ENOUGH = 12
_DATA_SHARE = 4  # The data's guesses have one in so many of the budget to prove themselves.
_FIRST_BATCH = 3


def find_orbits(
    model: Model,
    data: Snapshots | None = None,
    *,
    guesses: Array = None,
    periods: Array = None,
    parameters: Array = None,
    count: int = 8,
    max_period: float | None = None,
    max_guesses: int | None = None,
    max_iterations: int = 30,
    max_seconds: float = 120.0,
    progress: Callable[[float], None] | None = None,
) -> Orbits:
    """Find a model's equilibria, travelling waves and relative periodic orbits, with their stability.

    Args:
        model: a reduced model or an equation, in continuous time.
        data: snapshots, whose near recurrences and slow moments are the guesses unless you give your own.
        guesses: your own fields ([member,] [field,] *space). The data then only measures each orbit's distance.
        periods: the rough period of each of `guesses`, or of all, in the data's unit of time. 0, the default, asks
            for a solution that is steady in its frame.
        parameters: (p,), one set of the model's parameters. Default: those that all runs of the data share.
        count: the most exponents to give for each solution.
        max_period: the longest recurrence to try. Default: 2,048 snapshots.
        max_guesses: the most guesses to try. Default: all of your own, or 128 from the data, and fewer for a state of
            over 64 values. The default search also ends once it keeps finding the same solutions.
        max_iterations: the most Newton steps for each guess.
        max_seconds: the time after which the search warns, and only finishes the solutions that it has.
        progress: called now and then with the fraction done.

    Returns:
        The distinct solutions, the nearest to the data first. The list may be empty. Its `tried` and
        `converged` count the guesses.

    Example:
        for orbit in sr.find_orbits(model, data):
            print(orbit.kind, orbit.period, orbit.speed, orbit.exponents[:2])
    """
    count, iterations = whole(count, "count"), whole(max_iterations, "max_iterations")
    max_period = None if max_period is None else positive(max_period, "max_period")
    max_guesses = None if max_guesses is None else whole(max_guesses, "max_guesses")
    deadline = time.monotonic() + positive(max_seconds, "max_seconds")
    if checked_model(model).time_step is not None:
        raise InputError(
            "a model in discrete time has no orbits of any period but whole steps; find them with a model from "
            "fit or identify"
        )
    if guesses is None and (data is None or periods is not None):
        raise InputError("give data, or your own fields as guesses; periods belong to such guesses")
    if data is not None:
        data = checked_data(model, data)
        if parameters is None and model.parameter_names and data.parameters is not None:
            parameters = shared_parameters(model, data.parameters)
    if (parameters := constant_parameters(model, parameters, 1)) is not None and len(parameters) > 1:
        raise InputError(f"parameters has {len(parameters)} sets of values; give one, and search again for the others")
    warn_if_untrusted(model)
    # Most points on the way are far from the data, and warnings about them say nothing of a result.
    with (
        small_operations(model.layout.shape, model.layout.grid.device),
        torch.no_grad(),
        collecting_warnings(silent=True),
    ):
        states = None if data is None else encoded(model, data)
        starts = states if guesses is None else model.encode(guesses)
        if starts is None or not bool(starts.isfinite().all()):
            raise InputError("guesses holds NaN or infinity; give finite fields")
        flow = Flow(model, starts if states is None else states, parameters)
        record = None if data is None or states is None else Record(flow, states, data.timetable, data)
        search = _Search(flow, iterations, deadline, progress or (lambda fraction: None))
        if guesses is None and record is not None:
            budget = max_guesses or min(_GUESSES, max(_GUESS_VALUES // flow.size, _FEWEST_GUESSES))
            search.explore(record, budget, max_period, ends_early=max_guesses is None)
        else:
            queue = _own_guesses(starts[:, : flow.size], periods)
            search.run(iter(queue), min(max_guesses or len(queue), len(queue)))
        found = search.described(record, count)
    found.sort(key=lambda pair: pair[1].distance or 0.0)
    search.warn_of([solution for solution, _ in found])
    return Orbits((orbit for _, orbit in found), search.tried, search.converged)


def _own_guesses(x: Tensor, periods: Array) -> list[Guess]:
    periods = as_tensor(0.0 if periods is None else periods, "periods").reshape(-1)
    if not len(periods) or (len(periods) != len(x) and 1 not in (len(periods), len(x))):
        raise InputError(f"periods has {len(periods)} entries for {len(x)} guesses; give one for all, or one for each")
    values = [positive(period, "each of periods", zero=True) or None for period in periods.tolist()]
    return [Guess(x[i % len(x)][None], values[i % len(values)]) for i in range(max(len(x), len(values)))]


class _Search:
    """Guesses are closed roughly, a batch at a time. Only those that seem new are polished."""

    def __init__(self, flow: Flow, iterations: int, deadline: float, progress: Callable[[float], None]) -> None:
        self._flow, self._iterations, self._deadline, self._progress = flow, iterations, deadline, progress
        self._solutions: list[Solution] = []
        self.tried = self.converged = self._copies = 0
        self._done, self._is_late = 0.0, False

    def explore(self, record: Record, budget: int, max_period: float | None, ends_early: bool) -> None:
        """Try the data's guesses. If most of the first ones fail, turn to the model's own, longer forecasts."""
        own = self._unexplained(record.guesses(budget, max_period), ends_early)
        self.run(islice(own, max(budget // _DATA_SHARE, _FIRST_BATCH)), budget)
        is_poor = 2 * self.converged <= self.tried < budget
        if is_poor and self._goes_on() and (longer := record.continued()) is not None:
            self.run(self._unexplained(longer.guesses(budget, max_period), ends_early), budget)
        self.run(own, budget)

    def _unexplained(self, guesses: Sequence[Guess], ends_early: bool) -> Iterator[Guess]:
        """Yield the guesses that do not lie along a solution which is known by the time that they are asked for."""
        for guess in guesses:
            if ends_early and self._copies >= _ENOUGH:
                return
            if not any(known.explains(guess) for known in self._solutions):
                yield guess

    def run(self, guesses: Iterator[Guess], budget: int) -> None:
        size = max(1, min(_BATCH, _BATCH_VALUES // self._flow.size))
        # Batches start small, since the first solution may explain all the other guesses.
        while batch := list(islice(guesses, min(size, self.tried + _FIRST_BATCH, budget - self.tried))):
            if not self._goes_on():
                return
            loops, known = loops_of(self._flow, batch), len(self._solutions)
            closed = sum(map(self._keep, close(self._flow, loops, SEARCH, self._iterations, self._goes_on)))
            self._copies = (
                0 if len(self._solutions) > known else max(self._copies + closed - (len(batch) - closed) // 2, 0)
            )
            self.tried, self.converged = self.tried + len(batch), self.converged + closed
            self._done = 0.8 * self.tried / budget

    def _goes_on(self) -> bool:
        self._progress(self._done)
        self._is_late = self._is_late or time.monotonic() > self._deadline
        return not self._is_late

    def _keep(self, loop: Loop) -> bool:
        """Add a roughly closed loop to the solutions unless it is a copy. Return whether it is a solution at all."""
        if (simpler := simplified(self._flow, loop)) is not None:
            return self._keep(simpler)
        if self._is_known(Solution.of(self._flow, loop, SEARCH.rtol)):
            return True
        if not (closed := close(self._flow, [loop], POLISH, self._iterations, lambda: True)):
            return False
        if (simpler := simplified(self._flow, closed[0])) is not None:
            return self._keep(simpler)
        solution = Solution.of(self._flow, closed[0], POLISH.rtol)
        if solution.has_position and not self._is_known(solution):
            self._solutions.append(solution)
        return solution.has_position

    def _is_known(self, solution: Solution) -> bool:
        return any(solution.is_copy_of(known) for known in self._solutions)

    def described(self, record: Record | None, count: int) -> list[tuple[Solution, Orbit]]:
        found = []
        for i, solution in enumerate(self._solutions):
            self._progress(0.8 + 0.2 * i / len(self._solutions))
            found.append((solution, solution.orbit(record, count)))
        self._progress(1.0)
        return found

    def warn_of(self, solutions: Sequence[Solution]) -> None:
        if self._is_late:
            warn("out_of_time", f"The search ran out of time after {self.tried} guess(es). Raise max_seconds for more.")
        for code in dict.fromkeys(n.code for s in solutions for n in s.notices if n.affected):
            notices = {i: n for i, s in enumerate(solutions) for n in s.notices if n.code == code}
            warn(code, f"Along solution(s) {', '.join(map(str, notices))}, {next(iter(notices.values())).words}")
