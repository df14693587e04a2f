"""Snapshots from users' files."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..limits import check_size
from ..space.clock import Clock
from ..space.grid import Grid
from ..space.snapshots import Snapshots, without_blanks
from .domain import find_domain, match_domain
from .formats.detect import name_of
from .formats.labelled import is_labelled
from .messages import FilePath, about, listing, naming, printable
from .options import ReadOptions, option, parse_options
from .parameters import find_parameters
from .runs import Run, join_runs, on_grid, read_runs
from .source import TAKE_LESS, Source, describe, open_sources
from .times import Times, find_times, first_clock
from .values import fixed_mask, is_really_complex, repeated_ending, require_finite, without_missing

_PROBE_VALUES = 2**22  # the grid is judged on about this many values


def load_snapshots(paths: FilePath | Iterable[FilePath], *, quiet: bool = False, **options: Any) -> Snapshots:
    """Read .npy, .npz, .mat, HDF5, NetCDF or delimited text files, and print what was taken from them.

    Args:
        paths: one file, or several with one or more trajectories each. An xarray object may stand for a file.
        quiet: print nothing.
        options: overrides of what is guessed: field, x, y, z, t, axes, length, dt, dudt, parameters, inputs,
            weights, endpoint, spline, imaginary, delimiter, decimal, encoding and border; and the part to
            take: window, stride, x_range, y_range and z_range (see docs/data.md).
    """
    data, notes = read_snapshots(paths, parse_options(options))
    if not quiet:
        print("\n".join(notes))
    return data


def read_snapshots(
    paths: FilePath | Iterable[FilePath], options: ReadOptions, clock: Clock | None = None, grid: Grid | None = None
) -> tuple[Snapshots, list[str]]:
    """The snapshots in the files, and the lines that say what was taken.

    They are put on `clock` and `grid`, the training data's for example, or else on the first file's.
    """
    files = []
    for origin in _origins(paths):
        with naming(name_of(origin)):
            files.append(open_sources(origin, options))
    sources = [source for found in files for source in found]
    first, clock = sources[0], clock or first_clock(sources)
    owner = "the training data" if grid is not None else str(first.path)
    grid = grid and grid.to("cpu")
    leads = {id(found[0]): describe(found) for found in files}
    runs: list[Run] = []
    notes, blank = [], []
    for source, times in zip(sources, _all_times(sources, clock), strict=True):
        with naming(source.path):
            read, lost = without_missing(read_runs(source, times, range(len(source)), len(runs)), source)
            read, grid, lines = _placed(read, source, grid, owner)
        notes += about(source.path, [*leads[id(source)], *times.notes, *lines] if id(source) in leads else [])
        notes += about(source.path, lost)
        for message in about(source.path, repeated_ending(read)):
            warn(message)
        blank += [str(source.path)] * any(not (abs(u) > 0).any() for run in read for u in run.u)
        runs += read
    assert grid is not None
    parameters = find_parameters(files)
    if parameters is not None:
        notes.append(printable(parameters.note()))
    if len({run.dudt is None for run in runs}) > 1:
        notes.append("the time derivatives are not used, since some trajectories have none")
    with naming(listing((str(found[0].path) for found in files), most=3)):
        data = join_runs(runs, grid, first.names, len(first.names) > 1, parameters, clock)
    return without_blanks(data, source=printable(listing(dict.fromkeys(blank)))), notes


def _origins(paths: Any) -> list[Any]:
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes) and not is_labelled(paths)
    listed = list(paths) if several else [paths]
    if not listed or not all(isinstance(path, str | os.PathLike) or is_labelled(path) for path in listed):
        raise InputError(
            "give the path of a snapshot file, an xarray object, or a list of them; arrays go to Snapshots"
        )
    return listed


def _all_times(sources: Sequence[Source], clock: Clock | None) -> list[Times]:
    """Each source's times. Refuses, before the fields are read, what would be too large or would not join."""
    first, found, members, longest = sources[0], [], 0, 0
    for source in sources:
        with naming(source.path):
            if "t" not in source.axes and not source.contents.is_forecast:
                raise InputError(f"{source.fields[0]} has no time axis; give a file with several snapshots")
            if source.names != first.names and len(source.names + first.names) > 2:
                raise InputError(
                    f"the fields are {listing(source.names)}, but {first.path} has {listing(first.names)}; "
                    f"set {option('field')} to those they share"
                )
            found.append(find_times(source, clock))
            members, longest = members + len(source), max(longest, *map(len, found[-1].picks))
            check_size((members, longest, *first.shape[2:]), "the data", TAKE_LESS)
    return found


def _placed(runs: list[Run], source: Source, grid: Grid | None, owner: str) -> tuple[list[Run], Grid, list[str]]:
    """The source's runs, checked and on the grid of `owner` or else their own, with that grid and the notes."""
    if grid is None:
        domain = find_domain(source, _probe(runs), fixed_mask(runs, source))
    else:
        domain = match_domain(source, _probe(runs), grid, owner)
    for run in runs:
        require_finite(run, source, domain)
    keep_complex = any(is_really_complex(run.u, source.options) for run in runs)
    notes = [*domain.notes, *_complex_note(runs[0].u, keep_complex, source.options)]
    return [on_grid(run, domain, keep_complex) for run in runs], domain.grid, notes


def _probe(runs: Sequence[Run]) -> np.ndarray:
    """Snapshots from all over the data, each field at the same scale."""
    stride = sum(run.u.size for run in runs) // _PROBE_VALUES + 1
    u = np.concatenate([run.u[len(run.u) // 2 % stride :: stride] for run in runs])
    u = np.where(np.isfinite(u), u, 0)
    scale = np.abs(u).max((0, *range(2, u.ndim)), keepdims=True)
    return u / np.where(scale > 0, scale, 1)


def _complex_note(u: np.ndarray, kept: bool, options: ReadOptions) -> list[str]:
    if u.dtype.kind != "c" or kept:
        return ["the field is complex"] if kept else []
    reason = "as asked" if options.imaginary == "drop" else f"as round-off, unless {option('imaginary')} is keep"
    return [f"the imaginary part is dropped {reason}"]
