"""The flags of the commands that run a saved model. Light to import, so that a mistake is reported at once."""

import argparse
import glob
import os
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from ...errors import InputError
from ...io.read_options import ReadOptions, parse_options
from ...model.solver import Solver
from ...numerals import Count, NonNegative, Number, Positive, Whole
from ...schemas import Section, as_list, checked, described
from ..config.cli import Parser, overrides
from ..config.schema import Config
from ..config.values import UserPath

DEFAULT_SNAPSHOTS = 101
BAND = 0.9
_READING = [name for name in ReadOptions.model_fields if name not in ("dudt", "weights", "spline")]


class Request(Section):
    """What all of them are told."""

    model: UserPath
    files: tuple[UserPath, ...]
    until: Number | None = described(None, "the last time; default: that of a trajectory in the file")
    snapshots: Annotated[Count, Field(ge=2)] | None = described(
        None, f"the number of times, the first included; default {DEFAULT_SNAPSHOTS}"
    )
    spacing: Positive | None = described(None, "the time between snapshots of the forecast")
    times: UserPath | None = None
    signal: UserPath | None = None
    device: str = described("auto", str(Config.model_fields["device"].description))
    solver: Solver = Solver()
    data: ReadOptions = ReadOptions()

    @property
    def continues(self) -> bool:
        """Whether the forecast starts at the end of each trajectory in the files, and not at its first snapshot."""
        return False

    @property
    def sets_times(self) -> bool:
        return any(value is not None for value in (self.until, self.snapshots, self.spacing, self.times))

    @property
    def inputs(self) -> list[str]:
        """Every file that is read."""
        return [path for path in (self.model, *self.files, self.times, self.signal) if path is not None]

    @model_validator(mode="after")
    def _one_way_to_times(self) -> Self:
        given = sum(value is not None for value in (self.until, self.snapshots, self.spacing))
        if given and self.times is not None:
            raise ValueError("--times lists every time; leave out --until, --snapshots and --spacing")
        if given == 3:
            raise ValueError("two of --until, --snapshots and --spacing settle the times; leave one out")
        return self


class Predict(Request):
    out: UserPath
    picture: UserPath | None = None
    from_end: bool = False
    band: Literal[False] | Annotated[Positive, Field(lt=1)] | None = described(
        None,
        f"the share of errors that the band holds, or false for no band; default {BAND} if the model was validated",
    )

    @property
    def continues(self) -> bool:
        return self.from_end


class Evaluate(Request):
    members: Count | None = described(None, "sample this many members around the one state in the file")
    intensity: NonNegative | None = described(None, "the perturbation's size, as a fraction of the state's")
    harmonics: Annotated[tuple[Count, ...], BeforeValidator(as_list), Field(min_length=1)] = described(
        (2, 3, 4), "the perturbation's harmonics; default 2,3,4"
    )
    seed: Whole = described(0, "member i depends on seed + i alone; default 0")
    vary: dict[str, tuple[Number, Number]] = described({}, "ranges of parameters, by name")
    out: str = described("logs", "the folder that receives runs; default logs")
    name: Annotated[str, Field(min_length=1)] = described("evaluate", "the runs' folder under out; default evaluate")
    chunk: Count | None = described(None, "the members held in memory at once; default: 2^21 values, or 2^25 on CUDA")

    @model_validator(mode="after")
    def _sampling(self) -> Self:
        if self.members is None and {"intensity", "harmonics"} & self.model_fields_set:
            raise ValueError("--intensity and --harmonics shape sampled members; give their number as --members")
        if self.members is not None and self.intensity is None and not self.vary:
            raise ValueError("--members needs a way for them to differ; give --intensity, as in 10%, or --vary")
        for name, (low, high) in self.vary.items():
            if low > high:
                raise ValueError(f"--vary {name} runs from {low:g} down to {high:g}; give the low end first")
        return self


class Assimilate(Request):
    members: Annotated[Count, Field(ge=3)] | None = described(None, "the size of the ensemble; default 64")
    noise: Annotated[tuple[NonNegative, ...], BeforeValidator(as_list)] = described(
        (), "the standard deviation of the readings' noise, or one for each field; default: estimated"
    )
    smooth: bool = described(False, "let later readings correct earlier times too")
    seed: Whole = described(0, "the seed of all random draws; default 0")
    start: UserPath | None = None
    vary: dict[str, tuple[Number, Number]] = described({}, "ranges of parameters, by name")
    out: str = described("logs", "the folder that receives runs; default logs")
    name: Annotated[str, Field(min_length=1)] = described(
        "assimilate", "the runs' folder under out; default assimilate"
    )

    @property
    def inputs(self) -> list[str]:
        return super().inputs + ([] if self.start is None else [self.start])


class FindOrbits(Request):
    SEARCH_KEYS: ClassVar = ("periods", "count", "max_period", "max_guesses", "max_iterations", "max_seconds")

    guesses: UserPath | None = None
    periods: Annotated[tuple[NonNegative, ...], BeforeValidator(as_list)] | None = described(
        None, "the rough period of each of your guesses, or of all; default 0, for a steady solution"
    )
    count: Count | None = described(None, "the most exponents for each solution; default 8")
    max_period: Positive | None = described(None, "the longest recurrence to try; default: 2,048 snapshots")
    max_guesses: Count | None = described(None, "default: up to 128, and fewer for a large state")
    max_iterations: Count | None = described(None, "the most Newton steps for each guess; default 30")
    max_seconds: Positive | None = described(None, "after which the search only finishes what it has; default 120")
    out: str = described("logs", "the folder that receives runs; default logs")
    name: Annotated[str, Field(min_length=1)] = described("orbits", "the runs' folder under out; default orbits")

    @property
    def inputs(self) -> list[str]:
        return [*super().inputs, *filter(None, [self.guesses])]


R = TypeVar("R", bound=Request)


def add_sources(parser: Parser, metavar: str, text: str) -> None:
    parser.add_argument("model", metavar="MODEL", help="a .safetensors file that train or save wrote")
    parser.add_argument("files", nargs="+", metavar=metavar, help=text)


def add_shared_flags(parser: Parser) -> None:
    parser.add_keys("the forecast", Request, "", ("until", "snapshots", "spacing", "device"))
    tables = parser.add_argument_group("times and inputs from files of their own")
    tables.add_argument("--times", metavar="FILE", help="the times, of which the first is the initial state's")
    tables.add_argument("--signal", metavar="FILE", help="a table of t and the inputs, which all members share")
    parser.add_keys("the solver", Solver, "solver.")
    add_reading_flags(parser)


def add_reading_flags(parser: Parser) -> None:
    parser.add_keys("reading states and their parameters", ReadOptions, "data.", _READING)


def add_vary(parser: Parser, text: str) -> None:
    """Add the flag whose values `ranges` reads."""
    parser.add_argument("--vary", action="append", default=[], metavar="NAME=LOW,HIGH", help=f"{text}; may be repeated")


def request_from(schema: type[R], arguments: argparse.Namespace, **more: Any) -> R:
    plain = {name: value for name, value in vars(arguments).items() if name in schema.model_fields}
    tree = {name: value for name, value in plain.items() if value is not None}
    tree |= {key: value for key, value in overrides(arguments).items() if "." not in key}
    sections = {
        "solver": checked(Solver, overrides(arguments, "solver.")),
        "data": parse_options({**overrides(arguments, "data."), "dudt": False}),  # no forecast needs the derivatives
    }
    request = checked(schema, tree | sections | more)
    for path in request.inputs:
        if not (os.path.exists(path) or glob.glob(path)):
            raise InputError(f"the file {path} does not exist; check its path")
    return request


def ranges(items: list[str]) -> dict[str, list[str]]:
    """The values of --vary, by name."""
    found = {}
    for item in items:
        name, _, ends = item.rpartition("=")
        if not name or ends.count(",") != 1 or name in found:
            raise InputError(f"--vary takes NAME=LOW,HIGH once for each name, as in nu=0.1,0.2; got {item}")
        found[name] = ends.split(",")
    return found
