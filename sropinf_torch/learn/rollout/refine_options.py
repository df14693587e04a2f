"""The settings of rollout training, which are also the config's `refine` section."""

from itertools import pairwise

from pydantic import BaseModel, ConfigDict, Field, field_validator

from ...numerals import Count, Number


class RefineOptions(BaseModel):
    """How `refine` trains."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    windows: tuple[Count, ...] = Field(
        default=(1, 3, 10, 30), description="The window lengths to train on in turn, in snapshot intervals."
    )
    epochs: Count = Field(default=5, description="The most epochs, of 10 L-BFGS steps, per window length.")
    patience: Count = Field(
        default=2, description="A window length ends after this many epochs without a 1% gain in the loss."
    )
    validation_share: Number = Field(
        default=0.2, ge=0, le=0.5, description="The share of the data that validates when no other is given."
    )
    learn_starts: bool = Field(
        default=False, description="Also learn where the longest windows start, which suits noisy data."
    )

    @field_validator("windows")
    @classmethod
    def _grow(cls, windows: tuple[int, ...]) -> tuple[int, ...]:
        if not windows or any(later <= earlier for earlier, later in pairwise(windows)):
            raise ValueError("must be one or more growing lengths, such as [1, 3, 10]")
        return windows
