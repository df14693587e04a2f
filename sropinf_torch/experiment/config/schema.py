"""Every key of a training config. Light to import, so that a mistake is reported at once."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ...io.read_options import ReadOptions
from ...learn.rollout.refine_options import RefineOptions
from ...limits import MAX_CANDIDATES, MAX_RANK
from ...model.solver import Solver
from ...numerals import Count, NonNegative, Number, Positive, Whole, to_number
from ...schemas import Section, as_list, described

SplitName = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]
Baseline = Literal[
    "sr_galerkin",
    "sr_opinf_unpenalized",
    "sr_opinf_reprojected",
    "sr_opinf_naive",
    "sr_opinf_no_inputs",
    "opinf",
    "galerkin",
]
NEEDS_PDE = ("sr_galerkin", "galerkin", "sr_opinf_reprojected")


class VortexPair(Section):
    width: Positive = described(0.4, "sigma of each vortex, exp(-r^2 / (2 sigma^2))")
    peak: Positive = described(10.0, "their largest vorticity")
    gap: Positive = described(1.0, "the distance between their centres")
    heading: Number = described(30.0, "the direction of travel, in degrees from the x axis")


class Wave(Section):
    k: tuple[int, int] = described(..., "whole waves in a period, along x and y")
    cos: Number = described(0.0, "the amplitude of cos(2 pi (k_x x / L_x + k_y y / L_y) + phase)")
    sin: Number = described(0.0, "that of the sine")
    phase: Number = described(0.0, "in radians")


class Initial(Section):
    cos: dict[Whole, Number] = described({}, "amplitudes of cos(2 pi k x / L), by k")
    sin: dict[Whole, Number] = described({}, "amplitudes of sin(2 pi k x / L), by k")
    waves: tuple[Wave, ...] = described((), "in 2-D, plane waves")
    vortex_pair: VortexPair | None = described(None, "in 2-D, two opposite Gaussian vortices in the middle of the box")

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (any(self.cos.values()) or any(self.sin.values()) or self.waves or self.vortex_pair):
            raise ValueError("give cos, sin, waves or vortex_pair")
        return self


class Modulation(Section):
    depth: Annotated[Positive, Field(lt=1)] = described(..., "the largest change, as a fraction of the value")
    periods: tuple[Positive, Positive] = described(..., "the range that the periods of three random sines come from")


class Ensemble(Section):
    members: Count = described(1, "trajectories, for each value of vary")
    intensity: NonNegative = described(0.0, "the perturbation's size, as a fraction of the state's")
    seed: Whole = described(0, "member i draws from numpy.random.default_rng(seed + i)")
    harmonics: tuple[Count | tuple[int, int], ...] = described(
        (2, 3, 4), "of the perturbation; in 2-D also wavevectors"
    )
    vary: dict[str, Annotated[tuple[Number, ...], BeforeValidator(as_list), Field(min_length=1)]] = described(
        {}, "values of the PDE's parameters, by name; all combinations are run"
    )
    modulate: dict[str, Modulation] = described({}, "parameters that vary in time, with a random signal per member")


class Simulation(Section):
    pde: Literal["kuramoto_sivashinsky", "advection_diffusion", "navier_stokes_2d"] = described(..., "the equation")
    nu: NonNegative = described(..., "its viscosity")
    v: Number | tuple[Number, Number] | None = described(None, "the velocity of advection_diffusion; a pair in 2-D")
    forcing: tuple[Wave, ...] = described((), "the plane waves of a steady forcing, for navier_stokes_2d")
    points: Count | tuple[Count, Count] = described(..., "of the grid")
    length: Positive | tuple[Positive, Positive] = described(6.283185307179586, "the period")
    dt: Positive = described(1e-3, "the full-order model's step")
    initial: Initial = described(..., "the state that the burn-in starts from")
    burn_in: NonNegative = described(0.0, "the time simulated before the trajectories start")
    duration: Positive = described(..., "of each trajectory")
    spacing: Positive = described(..., "the time between snapshots")
    derivatives: bool = described(True, "give the fit the exact right-hand side; false leaves it snapshots alone")
    splits: dict[SplitName, Ensemble] = described(
        {"train": Ensemble()}, "ensembles by name; train is fitted, all are scored"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.v is None) == (self.pde == "advection_diffusion"):
            raise ValueError("v is needed for advection_diffusion, and for no other pde")
        if self.forcing and self.pde != "navier_stokes_2d":
            raise ValueError("forcing is for navier_stokes_2d, and for no other pde")
        if "train" not in self.splits or "holdout" in self.splits:
            raise ValueError("splits must have one named train, and none named holdout")
        count = self.duration / self.spacing
        if abs(count - round(count)) > 1e-6 * count or count < 1:
            raise ValueError("duration must be a whole multiple of spacing")
        names = {*self.splits["train"].vary, *self.splits["train"].modulate}
        for name, split in self.splits.items():
            if not {*split.vary, *split.modulate} <= names:
                raise ValueError(f"the split {name} changes a parameter that train does not; vary it there too")
        return self


class Data(ReadOptions):
    files: Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)] = described(
        ..., "snapshot files to fit, relative to the config's folder"
    )
    test: Annotated[tuple[str, ...], BeforeValidator(as_list)] = described((), "files that are only scored")


def _rank(value: Any) -> Any:
    number = to_number(value)
    whole = isinstance(number, int | float) and 1 <= number <= MAX_RANK and number == int(number)
    if not (whole or number == "auto" or (isinstance(number, float) and 0 < number < 1)):
        raise ValueError(
            f"use auto, a whole number from 1 to the limit of {MAX_RANK}, or a share of the energy such as 0.9999"
        )
    return int(number) if whole else number


def _penalty(value: Any) -> Any:
    if value == "auto":
        return value
    several = isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], list | tuple)
    given = value if several else [value if isinstance(value, list | tuple) else [value, value]]
    rows = [[to_number(entry) for entry in as_list(row)] for row in given]
    numbers = all(isinstance(entry, int | float) and 0 <= entry < float("inf") for row in rows for entry in row)
    if not numbers or {len(row) for row in rows} not in ({2}, {3}) or not all(all(row[2:]) for row in rows):
        raise ValueError("use auto, [shape, shift] with numbers of at least 0, or a list of such pairs to search")
    if len(rows) > MAX_CANDIDATES:
        raise ValueError(f"that is past the limit of {MAX_CANDIDATES:,} candidates")
    return rows if several else rows[0]


def _template(value: Any) -> Any:
    rows = value if isinstance(value, list) and len(value) in (2, 3) else [None]
    if all(isinstance(row, list) and len(row) == len(rows) and {*map(type, row)} == {int} for row in rows):
        return value
    if not (value in ("auto", "none", "first", "profile", None) or (type(value) is int and value > 0)):
        raise ValueError(
            "use auto, none, first, profile, a harmonic such as 1, or in 2-D a pair such as [[1, 0], [0, 1]]"
        )
    return value or "none"


def _symmetries(value: Any) -> Any:
    if value is None or value == "auto":
        return value
    names = [] if value == "none" else [*as_list(value)]
    if not all(name in ("x", "y", "z", "phase") for name in names):
        raise ValueError("use auto, none, or some of x, y, z and phase, as in x,phase")
    return names


def _offset(value: Any) -> Any:
    if value == "auto":
        return value
    numbers = [to_number(entry) for entry in as_list(value)]
    if not numbers or not all(type(entry) in (int, float) and abs(entry) < float("inf") for entry in numbers):
        raise ValueError("use auto, a number, or one number per field")
    return numbers


def _terms(value: Any) -> Any:
    return None if value is None else [str(term) for term in as_list(value)]


class ModelSettings(Section):
    rank: Annotated[Any, BeforeValidator(_rank)] = described(
        "auto", "the number of modes, a share of the energy, or auto"
    )
    penalty: Annotated[Any, BeforeValidator(_penalty)] = described(
        "auto", "[shape, shift], [shape, shift, amplitude], a list of those to search, or auto"
    )
    template: Annotated[Any, BeforeValidator(_template)] = described(
        "auto",
        "a Fourier harmonic, first (the first snapshot), profile (the mean aligned one), none (no shift), or auto",
    )
    symmetries: Annotated[Any, BeforeValidator(_symmetries)] = described(
        None, "some of x, y, z and phase, or auto; default auto, or the periodic axes if rank and penalty are given"
    )
    degree: Annotated[Count, Field(le=3)] | None = described(
        None, "of the polynomial; default 2, or 3 for complex fields"
    )
    constant: bool = described(False, "add a constant term")
    dependence: Literal["affine", "interpolate"] = described("affine", "of the operators on the parameters")
    smoothing: Literal["auto"] | bool = described("auto", "smooth in time before differentiating")
    scales: tuple[Positive, ...] | None = described(
        None, "what each field is divided by; default its RMS about its offset"
    )
    offset: Annotated[Any, BeforeValidator(_offset)] = described(
        "auto", "what is taken from each field first; auto finds it, but takes none if penalty is given"
    )
    delta: NonNegative = described(0.0, "the safeguard: 1 / s becomes s / (s^2 + delta) in the shift's speed")
    validation: bool = described(True, "false scores the search on the data it fits, as the paper does")
    equation: Literal["auto"] | bool = described(
        "auto", "also learn the field's equation; auto does for files, unless rank and penalty are both given"
    )
    terms: Annotated[tuple[str, ...] | None, BeforeValidator(_terms)] = described(
        None, "those that the equation may use, as in 'u_xx,u u_x'"
    )
    teach: Literal["auto", False, "derivatives", "runs"] = described(
        "auto", "what the reduced model takes from the equation: auto, false, derivatives or runs"
    )

    @property
    def is_pinned(self) -> bool:
        return "auto" not in (self.rank, self.penalty) and not isinstance(self.penalty[0], list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.equation is False and (self.terms or self.teach not in ("auto", False)):
            raise ValueError("terms and teach need the equation, which is turned off; leave them out")
        return self


class Config(Section):
    name: Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)] = described(
        "run", "the runs' folder under out; default: the name of the config or data file"
    )
    out: Annotated[str, Field(coerce_numbers_to_str=True)] = described("logs", "the folder that receives runs")
    device: str = described("auto", "cpu, cuda, cuda:N, or auto for CUDA when present")
    simulation: Simulation | None = described(None, "make the data with a built-in PDE")
    data: Data | None = described(None, "or read it from files")
    holdout: Annotated[Number, Field(ge=0, lt=1)] = described(
        0.0, "keep this last fraction of the time span from fitting, and score the forecast on it"
    )
    model: ModelSettings = described(ModelSettings(), "the main model, sr_opinf")
    compare: Annotated[tuple[Baseline, ...], BeforeValidator(as_list)] = described((), "other models, at the same rank")
    refine: RefineOptions | None = described(None, "also train sr_opinf_refined on rollouts; {} takes the defaults")
    solver: Solver = described(Solver(), "how the models are integrated for scoring")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.simulation is None) == (self.data is None):
            raise ValueError("give one of the sections simulation and data")
        if self.data is not None and (wanted := [name for name in self.compare if name in NEEDS_PDE]):
            raise ValueError(f"compare: {wanted[0]} needs the PDE, which files do not give; leave it out")
        return self
