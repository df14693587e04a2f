"""The processes that share a fit."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol


class Team(Protocol):
    """Processes that share the search. Each runs all of it, and `map` gives each a part of the rollouts."""

    @property
    def size(self) -> int: ...

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]: ...


class Alone:
    size = 1

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return [function(item) for item in items]
