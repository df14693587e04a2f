"""The settings of rollout training, which are also the config's `refine` section."""

from itertools import pairwise
from typing import Annotated

from pydantic import Field, field_validator

from ...numerals import Count, Number
from ...schemas import Section, described


class RefineOptions(Section):
    windows: tuple[Count, ...] = described((1, 3, 10, 30), "the window lengths to train on, in snapshot intervals")
    epochs: Count = described(5, "the most epochs, of 10 L-BFGS steps, per window length")
    patience: Count = described(2, "a window length ends after this many epochs without a 1% gain in the loss")
    validation_share: Annotated[Number, Field(ge=0, le=0.5)] = described(0.2, "the share of the data that validates")
    learn_starts: bool = described(False, "also learn where the longest windows start, which suits noisy data")

    @field_validator("windows")
    @classmethod
    def _grow(cls, windows: tuple[int, ...]) -> tuple[int, ...]:
        if not windows or any(later <= earlier for earlier, later in pairwise(windows)):
            raise ValueError("must be one or more growing lengths, such as [1, 3, 10]")
        return windows
