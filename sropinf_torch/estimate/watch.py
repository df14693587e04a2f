"""Telling when the filter has lost the flow, and when to search for it again."""

import math

from .filter import Fit

_LOST = 4.0  # the misfit that the test tells from 1
_EVIDENCE = 20.0  # the logarithm of the likelihood ratio at which the flow counts as lost
_FEWEST = 5  # cycles, however plain each is, since one bad snapshot is no loss
_PAUSE, _LONGEST_PAUSE = 10, 320  # cycles between two searches, which double while the flow stays lost


class Watch:
    """A cumulative sum test on the innovations.

    Attributes:
        since: the cycle at which the present disagreement began, or None.
    """

    def __init__(self) -> None:
        self.since: int | None = None
        self._evidence, self._searched_at, self._pause = 0.0, -math.inf, _PAUSE

    @property
    def is_lost(self) -> bool:
        return self._evidence >= _EVIDENCE

    @property
    def is_still_searching(self) -> bool:
        """Whether the readings have disagreed ever since the last search."""
        return self.since == self._searched_at

    def wants_search(self, cycle: int) -> bool:
        return self.is_lost and cycle >= self._searched_at + self._pause

    def note(self, cycle: int, fit: Fit) -> None:
        ratio, most = fit.count * (fit.misfit * (1 - 1 / _LOST) - math.log(_LOST)) / 2, _EVIDENCE / _FEWEST
        self._evidence = min(max(self._evidence + min(max(ratio, -most), most), 0.0), _EVIDENCE)
        self.since = None if not self._evidence else cycle if self.since is None else self.since

    def note_search(self, cycle: int) -> None:
        was_vain = self.since is not None and self.since < self._searched_at + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE) if was_vain else _PAUSE
        self.since, self._evidence, self._searched_at = None, 0.0, cycle
