"""Snapshots from users' files."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..limits import check_size
from ..space.snapshots import Snapshots, without_blanks
from .domain import Domain, find_domain, match_domain
from .messages import FilePath, about, listing, naming, printable
from .options import ReadOptions, option, parse_options
from .parameters import find_parameters
from .runs import Run, cut_runs, join_runs, on_grid
from .source import Source, describe, open_sources
from .times import find_times
from .values import is_really_complex

_PROBE_VALUES = 2**22  # the grid is judged on about this many values


def load_snapshots(paths: FilePath | Iterable[FilePath], *, quiet: bool = False, **options: Any) -> Snapshots:
    """Read .npy, .npz, .mat, HDF5, NetCDF or delimited text files, and print what was taken from them.

    Args:
        paths: one file, or several with one or more trajectories each.
        quiet: print nothing.
        options: overrides of what is guessed: field, x, y, t, axes, length, dt, dudt, parameters, inputs,
            weights, endpoint, spline, imaginary, delimiter, decimal, encoding and border (see docs/data.md).
    """
    data, notes = read_snapshots(paths, parse_options(options))
    if not quiet:
        print("\n".join(notes))
    return data


def read_snapshots(paths: FilePath | Iterable[FilePath], options: ReadOptions) -> tuple[Snapshots, list[str]]:
    """The snapshots in the files, and the lines that say what was taken."""
    files = []
    for path in _path_list(paths):
        with naming(path):
            files.append(open_sources(path, options))
            _check_together([source for sources in files for source in sources])
    first, runs, notes = files[0][0], [], []
    domain = None
    for sources in files:
        with naming(sources[0].path):
            more, domain, lines = _read_file(sources, first, domain)
        runs += more
        notes += about(sources[0].path, describe(sources) + lines)
    assert domain is not None
    parameters = find_parameters(files)
    if parameters is not None:
        notes.append(printable(parameters.note()))
    if len({run.dudt is None for run in runs}) > 1:
        notes.append("the time derivatives are not used, since some trajectories have none")
    label = printable(listing((str(sources[0].path) for sources in files), most=3))
    with naming(label):
        values, names = (parameters.values, parameters.names) if parameters else (None, None)
        data = join_runs(runs, domain.grid, first.names, len(first.names) > 1, values, names)
    return without_blanks(data, source=_blank_files(files, runs)), notes


def _path_list(paths: Any) -> list[FilePath]:
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    listed = list(paths) if several else [paths]
    if not listed or not all(isinstance(path, str | os.PathLike) for path in listed):
        raise InputError("give the path of a snapshot file, or a list of them; arrays go to Snapshots")
    return listed


def _check_together(sources: Sequence[Source]) -> None:
    """Refuse, from the headers alone, what would be too large or would not join."""
    first = sources[0]
    shape = (sum(map(len, sources)), max(source.size("t") for source in sources), *first.shape[2:])
    check_size(shape, "the data", "keep fewer trajectories, snapshots or points")
    for source in sources:
        if "t" not in source.axes and not source.contents.is_forecast:
            raise InputError(f"{source.fields[0]} has no time axis; set {option('axes')} or {option('field')}")
        if source.names != first.names and len(source.names + first.names) > 2:
            raise InputError(
                f"the fields are {listing(source.names)}, but {first.path} has {listing(first.names)}; "
                f"set {option('field')} to those they share"
            )


def _read_file(sources: Sequence[Source], first: Source, domain: Domain | None) -> tuple[list[Run], Domain, list[str]]:
    runs: list[Run] = []
    notes: list[str] = []
    for source in sources:
        times, note = find_times(source)
        u = source.read()
        read = cut_runs(source, u, times, 0, len(runs))
        if domain is None:
            domain = find_domain(source, _probe(read))
        else:
            domain = match_domain(source, _probe(read), domain.grid, str(first.path))
        keep_complex = is_really_complex(u, source)
        runs += [on_grid(run, domain, keep_complex) for run in read]
        if source is sources[0]:
            notes += [note, *domain.notes, *_complex_note(u, keep_complex, source.options)]
    assert domain is not None
    return runs, domain, notes


def _probe(runs: Sequence[Run]) -> np.ndarray:
    """Snapshots from all over the data, each field at the same scale."""
    stride = sum(run.u.size for run in runs) // _PROBE_VALUES + 1
    u = np.concatenate([run.u[len(run.u) // 2 % stride :: stride] for run in runs])
    scale = np.abs(u).max((0, *range(2, u.ndim)), keepdims=True)
    return u / np.where(scale > 0, scale, 1)


def _complex_note(u: np.ndarray, kept: bool, options: ReadOptions) -> list[str]:
    if u.dtype.kind != "c" or kept:
        return ["the field is complex"] if kept else []
    reason = "as asked" if options.imaginary == "drop" else f"as round-off, unless {option('imaginary')} is keep"
    return [f"the imaginary part is dropped {reason}"]


def _blank_files(files: Sequence[Sequence[Source]], runs: Sequence[Run]) -> str:
    """The names of the files that hold a snapshot of zeros."""
    paths = [str(source.path) for sources in files for source in sources for _ in range(len(source))]
    blank = [not run.u.reshape(len(run.u), -1).any(1).all() for run in runs]
    return printable(listing(dict.fromkeys(p for p, found in zip(paths, blank, strict=True) if found)))
