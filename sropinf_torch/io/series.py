"""Files with one snapshot each, read as one file with a time axis."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .contents import Contents, Variable
from .formats.detect import read_contents
from .formats.joining import stacked
from .guessing.fields import is_coordinate
from .messages import FilePath, listing, naming
from .names import AXIS_NAMES, RESULT_NAMES, SPACE, period_names
from .read_options import ReadOptions, option
from .strides import Index

NUMBER = re.compile(r"\d+(?:\.\d+)?(?:[eE][+-]?\d+)?")


@dataclass(frozen=True)
class FileSeries:
    name: str
    files: Sequence[FilePath]
    notes: Sequence[str] = ()
    times: Mapping[Any, float] = field(default_factory=dict)  # by file, where an index gives them

    def __str__(self) -> str:
        return self.name


def numbers_in(path: FilePath) -> list[float]:
    return [float(number) for number in NUMBER.findall(str(Path(path).with_suffix("")))]


def time_of(contents: Contents, options: ReadOptions) -> Variable | None:
    """Find the single time in a file of one snapshot. A T is as often a temperature, or the run's last time."""
    if options.t:
        named = contents.named(options.t, "t")
    else:
        named = [v for name in AXIS_NAMES["t"] for v in contents.variables.values() if v.leaf.lower() == name]
        named = [v for v in named if v.leaf != "T"] or [v for v in contents.variables.values() if v.role == "t"]
    return named[0] if named and all(variable.size == 1 for variable in named) else None


def read_series(series: FileSeries, options: ReadOptions) -> Contents:
    """Read the first file's contents, in which the fields, the inputs and the time have an entry for every file."""

    def read(file: FilePath) -> Contents:
        contents = read_contents(file, options)
        if file in series.times:
            contents.add_value("t", series.times[file])
        return contents

    files = sorted(series.files, key=numbers_in)
    with naming(files[0]):
        first = read(files[0])
        time = time_of(first, options)
        fixed, moving = _sorted_variables(first, options, time)
        samples = [_sample(variable) for variable in fixed]
    clock = None if time is None else first.clock(time)
    columns: list[list[Variable]] = [[] for _ in moving]
    times, clocks = [], []
    for file in files:
        with naming(file):
            contents = read(file)
            for variable, sample in zip(fixed, samples, strict=True):
                found = _sample(_like(variable, contents, files[0]))
                if not np.allclose(found, sample, 0, 1e-6 * np.abs(np.nan_to_num(sample)).max(), equal_nan=True):
                    raise InputError(f"{variable.name} differs from that in {files[0]}; give the files of one run")
            for variable, column in zip(moving, columns, strict=True):
                own = _like(variable, contents, files[0])
                # Formats that are read whole would otherwise keep every file's values.
                again = partial(_fetch_again, Path(file).absolute(), options, own.name)
                column.append(replace(own, fetch=partial(fetch_from, file, own.read if own.grain else again)))
            if time is not None:
                own = _like(time, contents, files[0])
                value = own.read_real().ravel()
                if clock is not None:
                    clocks.append(contents.clock(own) or clock)
                    value = clock.convert(value, clocks[-1])
                times.append(value[0])
    if options.dt and len(set(times)) < len(times):
        times = []
    order = np.argsort(times, kind="stable") if times else np.arange(len(files))
    files = [files[i] for i in order]
    lines = _check_times(np.array(times)[order], files, options) if times else []
    if not times:
        _check_numbers(files)
    variables = dict(first.variables)
    for variable, column in zip(moving, columns, strict=True):
        whole = stacked(variable.name, [column[i] for i in order])
        variables[variable.name] = replace(whole, grain=whole.grain or (1, *whole.shape[1:]))
    variables = {name: v for name, v in variables.items() if not (v.size == 1 and v.leaf.lower() in AXIS_NAMES["t"])}
    if time is not None and times:
        t = np.array(times)[order]
        if clock is not None:  # each file may count from its own date
            t = clocks[order[0]].convert(t, clock)
            first.add_attributes(time.name, clocks[order[0]].attributes)
        variables[time.name] = Variable.of(time.name, t, ("t",), "t")
    ordered = f"{len(files)} files, from {Path(files[0]).name} to {Path(files[-1]).name}, are one trajectory"
    notes = [f"{ordered}, in the order of their {'times' if times else 'names'}", *lines, *series.notes]
    return Contents(
        variables, first.texts, first.skipped, notes + first.notes, list(map(str, files)), aliases=first.aliases
    )


def _sorted_variables(
    contents: Contents, options: ReadOptions, time: Variable | None
) -> tuple[list[Variable], list[Variable]]:
    """Sort the variables into those that must be the same in every file, and those that are stacked."""

    def named(key: str, names: Sequence[object] | None) -> list[Variable]:
        return [v for name in names or () if isinstance(name, str) for v in contents.named(name, key)]

    periods = {name for role in SPACE for name in period_names(role)}
    fixed = [v for v in contents.variables.values() if v.size > 1 and (is_coordinate(v) or v.leaf in RESULT_NAMES)]
    fixed += [v for v in contents.variables.values() if v.size <= len(SPACE) and v.leaf.lower() in periods]
    fixed += [v for role in SPACE for v in named(role, [getattr(options, role)])]
    fixed += named("weights", options.weight_names) + named("parameters", options.parameters)
    chosen = named("field", options.field) + named("inputs", options.inputs)
    # Arrays smaller than a chosen field are no fields, and nor are a variable's attributes.
    least = max([2, *(variable.size for variable in chosen)])
    others = [v for v in contents.variables.values() if v.size >= least and v not in fixed and v is not time]
    others = [v for v in others if v.name.rpartition("/")[0] not in contents.variables]
    return [variable for variable in fixed if variable not in chosen], list(dict.fromkeys(chosen + others))


def _like(variable: Variable, contents: Contents, first: FilePath) -> Variable:
    """Find the variable in another file of the series that matches this one. Its group's number may differ."""
    found = contents.variables.get(variable.name)
    found = found or next((v for v in contents.variables.values() if v.family == variable.family), None)
    if found is None or (found.shape, found.dims) != (variable.shape, variable.dims):
        has = f"no {variable.name}" if found is None else f"{found} on other axes"
        raise InputError(f"the file has {has}, but {first} has {variable}; give the files of one run, on one grid")
    return found


def _sample(variable: Variable) -> np.ndarray:
    steps = [1 if len(variable.extents) < 2 else max(size // 4, 1) for size in variable.shape]
    return variable.read(tuple(slice(None, None, step) for step in steps)) * 1.0


def _fetch_again(file: Path, options: ReadOptions, name: str, index: Index) -> np.ndarray:
    return read_contents(file, options).named(name, "field")[0].read(index)


def fetch_from(file: FilePath, fetch: Callable[[Index], np.ndarray], index: Index) -> np.ndarray:
    """Read values, naming their file in any error."""
    with naming(file):
        return fetch(index)


def _check_times(t: np.ndarray, files: Sequence[FilePath], options: ReadOptions) -> list[str]:
    if not np.isfinite(t[-1]) or not np.isfinite(t[0]):
        raise InputError(
            f"the time in {files[int(np.isfinite(t).argmin())]} is not finite; correct it, or leave it out"
        )
    steps = np.diff(t)
    if not steps.all():
        at = int(steps.argmin())
        raise InputError(
            f"{files[at]} and {files[at + 1]} both have t = {t[at]:g}; leave one out, or if they belong to "
            "different runs, give each run a folder or a pattern of its own"
        )
    gaps = np.flatnonzero(steps > 1.5 * np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else np.arange(0)
    places = listing((f"from t = {t[at]:g} to {t[at + 1]:g} after {Path(files[at]).name}" for at in gaps.tolist()), 3)
    if len(gaps) and options.dt:
        raise InputError(f"the times have a gap {places}; restore what is missing, or leave out {option('dt')}")
    return [f"the times have a gap {places}"] if len(gaps) else []


def _check_numbers(files: Sequence[FilePath]) -> None:
    """With no times, only even numbers in like names show that the snapshots are evenly spaced."""
    for file in files:
        if NUMBER.sub("#", str(file)) != NUMBER.sub("#", str(files[0])):
            raise InputError(
                f"{files[0]} and {file} have no times, and their names differ in more than a number; number the "
                f"snapshots alike, as in out_1 and out_2, or set {option('t')} to the variable that holds the time"
            )
    steps = np.diff([numbers_in(file) for file in files], axis=0)
    if not len(steps):
        return
    usual = np.sort(steps, 0)[(len(steps) - 1) // 2]
    odd = (np.abs(steps - usual) > 0.25 * np.abs(usual)).any(1)
    for wrong, fault in ((~steps.any(1), "repeat"), (odd, "jump")):
        if wrong.any():
            at = int(wrong.argmax())
            raise InputError(
                f"the files have no times, and their numbers {fault} from {files[at]} to {files[at + 1]}; "
                "give the evenly numbered files of one run, or store the time in each as t"
            )
