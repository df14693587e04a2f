"""Snapshots from users' files."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..limits import check_size
from ..space.clock import Clock
from ..space.grid import Grid
from ..space.snapshots import Snapshots, without_blanks
from .formats.detect import name_of
from .guessing.domain import Domain, find_domain, match_domain
from .guessing.parameters import find_parameters
from .guessing.times import Times, find_times, first_clock
from .lazy import FileStore, Placed, ending, find_tracks, is_lazy, probe_runs
from .messages import FilePath, about, listing, naming, printable
from .origins import find_origins
from .read_options import ReadOptions, option, parse_options
from .runs import Run, Track, join_runs, on_grid, read_runs
from .source import TAKE_LESS, Source, describe, open_sources
from .values import PROBE_VALUES, fixed_mask, is_really_complex, repeated_ending, require_finite, without_missing


def load_snapshots(paths: FilePath | Iterable[FilePath], *, quiet: bool = False, **options: Any) -> Snapshots:
    """Read .npy, .npz, .mat, HDF5, NetCDF, Zarr or delimited text files, and print what was taken from them.

    Args:
        paths: one file, or several with one or more trajectories each. An xarray object may stand for a file.
            A folder or a pattern stands for its files; those with one snapshot each make one trajectory.
        quiet: print nothing.
        options: overrides of what is guessed: field, x, y, z, t, axes, length, dt, dudt, parameters, inputs,
            weights, endpoint, spline, imaginary, delimiter, decimal, encoding and border; and the part to
            take: window, stride, x_range, y_range and z_range (see docs/data.md). With lazy=True the
            fields stay in their files, and are read a block at a time.
    """
    data, notes = read_snapshots(paths, parse_options({"lazy": False} | options))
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
    for origin in find_origins(paths, options):
        with naming(name_of(origin)):
            files.append(open_sources(origin, options))
    sources = [source for found in files for source in found]
    first, clock = sources[0], clock or first_clock(sources)
    owner = "the training data" if grid is not None else str(first.path)
    grid = grid and grid.to("cpu")
    leads = {id(found[0]): describe(found) for found in files}
    all_times, lazy = _all_times(sources, clock)
    runs: list[Run | Track] = []
    notes, blank, placed = [], [], []
    for source, times in zip(sources, all_times, strict=True):
        with naming(source.path):
            if lazy:
                tracks, lost = find_tracks(source, times, range(len(source)), len(runs))
                read = probe_runs(tracks)
            else:
                read, lost = without_missing(read_runs(source, times, range(len(source)), len(runs)), source)
            domain, keep_complex, lines = _judged(read, source, grid, owner)
            read, grid = [on_grid(run, domain, keep_complex) for run in read], domain.grid
            repeats = ending(tracks) if lazy else repeated_ending(read)
        notes += about(source.path, [*leads[id(source)], *times.notes, *lines] if id(source) in leads else [])
        notes += about(source.path, lost)
        for message in about(source.path, repeats):
            warn("repeated_ending", message)
        blank += [str(source.path)] * any(not (abs(u) > 0).any() for run in read for u in run.u)
        runs += tracks if lazy else read
        placed += [Placed(track, domain, keep_complex, slice(None)) for track in tracks] if lazy else []
    assert grid is not None
    parameters = find_parameters(files)
    if parameters is not None:
        notes.append(printable(parameters.note()))
    if len({bool(source.derivatives) for source in sources}) > 1:
        notes.append("the time derivatives are not used, since some trajectories have none")
    if lazy or options.lazy is True:
        notes.append(
            "the fields are read a block at a time" if lazy else "the fields are read whole, as their format is"
        )
    several = len(first.names) > 1
    shape = (len(first.names),) * several + grid.shape
    store = FileStore(placed, shape, any(run.keep_complex for run in placed)) if lazy else None
    with naming(listing((str(found[0].path) for found in files), most=3)):
        data = join_runs(runs, grid, first.names, several, parameters, clock, store)
    return data if lazy else without_blanks(data, source=printable(listing(dict.fromkeys(blank)))), notes


def _all_times(sources: Sequence[Source], clock: Clock | None) -> tuple[list[Times], bool]:
    """Each source's times, and whether to read lazily. Refuses what would be too large or would not join."""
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
    shape = (members, longest, *first.shape[2:])
    if not (lazy := is_lazy(sources, math.prod(shape))):
        way = f"set {option('lazy')} to true" if first.options.lazy is False else "save it as HDF5"
        with naming(sources[-1].path):
            check_size(shape, "the data", f"{way}, or {TAKE_LESS}")
    return found, lazy


def _judged(runs: list[Run], source: Source, grid: Grid | None, owner: str) -> tuple[Domain, bool, list[str]]:
    """Check the runs, and find their way to the grid of `owner` or else their own, and whether they are complex."""
    if grid is None:
        domain = find_domain(source, _probe(runs), fixed_mask(runs, source))
    else:
        domain = match_domain(source, _probe(runs), grid, owner)
    for run in runs:
        require_finite(run, source, domain)
    keep_complex = any(is_really_complex(run.u, source.options) for run in runs)
    notes = [*domain.notes, *_complex_note(runs[0].u, keep_complex, source.options)]
    return domain, keep_complex, notes


def _probe(runs: Sequence[Run]) -> np.ndarray:
    """Snapshots from all over the data, each field at the same scale."""
    stride = sum(run.u.size for run in runs) // PROBE_VALUES + 1
    u = np.concatenate([run.u[len(run.u) // 2 % stride :: stride] for run in runs])
    u = np.where(np.isfinite(u), u, 0)
    scale = np.abs(u).max((0, *range(2, u.ndim)), keepdims=True)
    return u / np.where(scale > 0, scale, 1)


def _complex_note(u: np.ndarray, kept: bool, options: ReadOptions) -> list[str]:
    if u.dtype.kind != "c" or kept:
        return ["the field is complex"] if kept else []
    reason = "as asked" if options.imaginary == "drop" else f"as round-off, unless {option('imaginary')} is keep"
    return [f"the imaginary part is dropped {reason}"]
