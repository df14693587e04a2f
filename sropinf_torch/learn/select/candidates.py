"""The candidates of a search, and the data that they are fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

from ...equation.identify import identify, obstacle
from ...errors import InputError, collecting_warnings
from ...model.splits import ACROSS_RUNS, FEWEST_SNAPSHOTS, Split, make_splits
from ...pde.base import PDE
from ...rom.features import Features
from ...rom.template import Template
from ...space.snapshots import Snapshots
from ...space.symmetry import PHASE, Names
from ..augment import synthetic_runs, with_equation_rates
from ..fit_options import FitOptions
from ..galerkin import checked_pde
from ..reduce.align import Aligned, Reduction
from ..reduce.frames import frames_of
from ..reduce.offset import checked_offsets, find_offsets
from ..reduce.survey import measured, survey_of
from ..reduce.symmetries import symmetry_sets
from ..reduce.team import Reader
from ..reduce.templates import candidate_frames
from ..regress.ridge import check_regression
from ..regress.terms import make_features
from . import diagnostics


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The user's snapshots, perhaps with an equation's derivatives or runs. Only the user's own are ever scored."""

    reduction: Reduction
    whole: Split
    splits: list[Split]
    augmentation: str | None = None  # "derivatives" or "runs"


@dataclass(frozen=True, eq=False)
class Candidate:
    """Every choice but the penalties. Without a rank, it stands for each rank that the search may try."""

    data: TrainingSet
    template: Template
    features: Features
    smoothing: bool
    rank: int | None = None
    departures: int = 0  # how often its terms or its data were changed from those that the user would expect

    @property
    def aligned(self) -> Aligned:
        return self.data.reduction.aligned(self.template)

    def with_terms(self, degree: int, constant: bool) -> "Candidate":
        features = replace(self.features, degree=degree, constant=constant)
        return replace(self, features=features, departures=self.departures + 1)

    def choices(self) -> dict[str, Any]:
        """Return the choices as plain values, for the report."""
        return {
            "symmetries": list(self.template.symmetries),
            "template": self.template.setting,
            "smoothing": self.smoothing,
            "degree": self.features.degree,
            "constant": self.features.constant,
            "augmentation": self.data.augmentation,
            "rank": self.rank,
        }


class Candidates:
    """Makes the candidates that the options allow for some data.

    Attributes:
        frames: a candidate for each frame that the data makes plausible, from the likeliest, which is `first`.
        validation: what the splits validate on, in words.
    """

    def __init__(self, reader: Reader, options: FitOptions, pde: PDE | None) -> None:
        self.options, self._pde = options, None if pde is None else checked_pde(pde, reader.data)
        self.survey = survey_of(reader, without_flat=options.has_offset)
        self.data = data = self.survey.data
        degree = options.degree or 2 + data.store.is_complex
        self._features = make_features(data, degree, options.constant, options.dependence)
        check_regression(self._features, sum(data.counts), options.rank if isinstance(options.rank, int) else 1)
        if options.searches and min(data.counts) < FEWEST_SNAPSHOTS:
            raise InputError(
                f"validation needs {FEWEST_SNAPSHOTS} snapshots in each trajectory; add more, or give rank and penalty"
            )
        self.splits, self.validation = make_splits(data, self._features, options.validation)
        self.symmetries = symmetry_sets(
            data, options.template, "auto" if options.finds_symmetries else options.symmetries
        )
        # A phase turns about the offset, so sets without it find an offset of their own.
        groups = [list(sets) for _, sets in groupby(self.symmetries, lambda names: PHASE in names)]
        frames = [frame for sets in groups[: None if options.finds_template else 1] for frame in self.under(sets)]
        is_open = options.smoothing == "auto"
        self.smoothings = diagnostics.smoothings(frames[0].aligned) if is_open else [bool(options.smoothing)]
        self.frames = [replace(frame, smoothing=self.smoothings[0]) for frame in frames]
        self.first = self.frames[0]

    def under(self, sets: list[Names]) -> list[Candidate]:
        """Return a candidate for each template of these sets of symmetries. They share one offset."""
        survey, options, features, offsets = self.survey, self.options, self._features, None
        if options.finds_offset:
            offsets, constant = find_offsets(survey, options.scales, options.template, sets)
            features = replace(features, constant=features.constant or constant)
        elif options.has_offset:
            offsets = checked_offsets(options.offset, self.data)
        frames = candidate_frames(survey, survey.layout(options.scales, offsets), options.template, sets)
        reduction = Reduction(survey, frames if options.searches else frames[:1], options.rank)
        data = TrainingSet(reduction, make_splits(self.data, features, validate=False)[0][0], self.splits)
        return [Candidate(data, template, features, False) for template in reduction.templates]

    @cached_property
    def equation(self) -> PDE | None:
        """The PDE that was given, or else the data's own equation if a trusted one is found."""
        if self._pde is not None or obstacle(self.data) is not None:
            return self._pde
        with collecting_warnings(silent=True):
            equation = identify(self.data)
        return equation if equation.report["trusted"] else None

    def augmented(self, candidate: Candidate, augmentation: str) -> Candidate:
        """Return the candidate with the equation's "derivatives", or with its "runs" as well."""
        if (pde := self.equation) is None:
            raise InputError("no trusted equation was found to add to the data; set teach to auto or false")
        data: Snapshots = self.data if self.data.store.has_rates else with_equation_rates(pde, self.data)
        reader, splits = self.survey.reader, [candidate.data.whole, *self.splits]
        survey = replace(self.survey, reader=replace(reader, data=data))
        if augmentation == "runs":
            reader.progress(None, "running the equation")
            data, splits = synthetic_runs(pde, candidate.aligned, self.validation == ACROSS_RUNS).pooled(data, splits)
            survey = replace(measured(replace(reader, data=data)), mean=survey.mean)
        reduction = Reduction(survey, frames_of(survey, [candidate.template]), self.options.rank)
        smoothing = self.options.smoothing is True  # Nothing is differentiated, so the setting is only kept.
        training = TrainingSet(reduction, splits[0], splits[1:], augmentation)
        return replace(candidate, data=training, smoothing=smoothing, departures=candidate.departures + 1)
