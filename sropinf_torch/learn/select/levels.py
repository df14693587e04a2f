"""The levels of error that the search decides by. Errors are relative to what varies in time."""

from ...model.verdict import LARGE_ERROR

EXACT = 1e-5  # Smaller errors count as equal, since they are as much the solver's as the model's.
GOOD = 1e-3  # A model this good needs no costly remedy.
POOR = LARGE_ERROR  # A model worse than this is unlikely to be trusted, so the search does not give up on it early.
HOPELESS = 0.5  # Such forecasts have lost the field, and their errors say little about which candidate is better.

CLOSE = 1.15  # Errors within this factor tie, since another draw of the validation data would reorder them.
TRAILING = 4.0  # No further tuning makes up for an error this many times the leader's.

SMALL_RANK = 12  # A model of up to this many modes is small, and cheap enough to try on a mere suspicion.
