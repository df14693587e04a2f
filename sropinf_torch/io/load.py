"""Snapshots from users' files."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..limits import MAX_SNAPSHOT_VALUES, check_size
from ..space.clock import Clock
from ..space.grid import Grid
from ..space.layout import Layout
from ..space.snapshots import Snapshots
from .gaps import bridged, gap_notes
from .guessing.domain import find_domain, match_domain
from .guessing.parameters import find_parameters
from .guessing.stacked import warn_if_stacked
from .guessing.times import Times, find_times, first_clock
from .lacks import MissingOption, with_further_lacks
from .messages import FilePath, about, listing, naming, printable
from .origins import open_files
from .read_options import ReadOptions, option, parse_options
from .source import TAKE_LESS, Source, describe
from .store import FileStore, to_snapshots
from .trajectories import PROBE_VALUES, Trajectory, is_lazy, load, probe, trajectories_of
from .values import fixed_mask, is_really_complex, warn_of_repeated_ending, without_missing


def load_snapshots(paths: FilePath | Iterable[FilePath], *, quiet: bool = False, **options: Any) -> Snapshots:
    """Read .npy, .npz, .mat, HDF5, NetCDF, Zarr, VTK or delimited text files, and print what was taken.

    Args:
        paths: one file, or several with one or more trajectories each. An xarray object may stand for a file.
            A folder or a pattern stands for its files; those with one snapshot each make one trajectory.
        quiet: print nothing.
        options: overrides of what is guessed, such as `axes="x,t"`, `length=22` or `window=(100, None)`. They are the
            keys of a config's section `data`. With `lazy=True` the fields stay in their files; the default is False.

    Returns:
        The snapshots (trajectory, time, [field,] *space), in the files' units.

    Example:
        np.savez("run.npz", u=data.u[0], x=data.grid.x[0], t=data.t)
        every_other = sr.load_snapshots("run.npz", stride=2)
    """
    data, notes = read_snapshots(paths, parse_options({"lazy": False} | options))
    if not quiet:
        print("\n".join(notes))
    return data


def read_snapshots(
    paths: FilePath | Iterable[FilePath], options: ReadOptions, clock: Clock | None = None, grid: Grid | None = None
) -> tuple[Snapshots, list[str]]:
    """Return the snapshots in the files, and notes that say what was taken.

    They are put on `clock` and `grid`, such as those of the training data, or else on the first file's.
    """
    paths = list(paths) if isinstance(paths, Iterator) else paths
    try:
        return _read(paths, options, clock, grid)
    except MissingOption as error:
        raise with_further_lacks(error, options, lambda trial: _read(paths, trial, clock, grid)) from None


def _read(paths: Any, options: ReadOptions, clock: Clock | None, grid: Grid | None) -> tuple[Snapshots, list[str]]:
    files = open_files(paths, options)
    sources = [source for found in files for source in found]
    first, clock = sources[0], clock or first_clock(sources)
    owner = "the training data" if grid is not None else str(first.path)
    grid = grid and grid.to("cpu")
    headings = {id(found[0]): describe(found) for found in files}
    all_times, lazy = _all_times(sources, clock)
    trajectories: list[Trajectory] = []
    notes, is_complex = [], False
    for source, times in zip(sources, all_times, strict=True):
        with naming(source.path):
            found = trajectories_of(source, times, range(len(source)), len(trajectories))
            found, lost = without_missing(found if lazy else load(found))
            sample = probe(found)
            if grid is None:
                mask = fixed_mask(sample, found)
                domain = find_domain(source, u := _scaled(sample, mask), mask)
                warn_if_stacked(source.path, u, options)
            else:
                domain = match_domain(source, _scaled(sample, None), grid, owner)
            keeps_imaginary, remarks = _judge_imaginary_part(sample, options)
            warn_of_repeated_ending(found)
            if options.gaps == "fill" and id(source) in headings:
                remarks += gap_notes([trajectory.part(domain.index) for trajectory in sample], domain.grid)
        grid, is_complex = domain.grid, is_complex or keeps_imaginary
        trajectories += [trajectory.part(domain.index) for trajectory in found]
        if id(source) in headings:
            notes += about(source.path, [*headings[id(source)], *times.notes, *domain.notes, *remarks])
        notes += about(source.path, lost)
    assert grid is not None
    if (parameters := find_parameters(files)) is not None:
        notes.append(printable(parameters.note()))
    if len({bool(source.derivatives) for source in sources}) > 1:
        notes.append("the time derivatives are not used, since some trajectories have none")
    if lazy or options.lazy is True:
        notes.append(f"the fields are read {'a block at a time' if lazy else 'whole, as their format is'}")
    count = len(first.names)
    layout = Layout(grid, tuple(first.names), (1.0,) * count, count > 1, is_complex, clock=clock)
    return to_snapshots(FileStore(trajectories, layout, for_model=False), parameters), notes


def _all_times(sources: Sequence[Source], clock: Clock | None) -> tuple[list[Times], bool]:
    """Return each source's times, and whether to read lazily. Refuse sources that are too large or too unlike."""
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
            check_size(source.shape[2:], "one snapshot", f"take a part with {option('x_range')}", MAX_SNAPSHOT_VALUES)
            found.append(find_times(source, clock))
            members, longest = members + len(source), max(longest, *map(len, found[-1].picks))
    shape = (members, longest, *first.shape[2:])
    if not (lazy := is_lazy(sources, math.prod(shape))):
        way = f"set {option('lazy')} to true" if first.options.lazy is False else "save it as HDF5"
        with naming(sources[-1].path):
            check_size(shape, "the data", f"{way}, or {TAKE_LESS}")
    return found, lazy


def _scaled(sample: Sequence[Trajectory], mask: np.ndarray | None) -> np.ndarray:
    """Return snapshots from all over the sample, with each field at the same scale."""
    stride = sum(map(len, sample)) * sample[0].source.snapshot_values // PROBE_VALUES + 1
    u = np.concatenate([trajectory.read()[len(trajectory) // 2 % stride :: stride] for trajectory in sample])
    u = bridged(u, mask) if sample[0].source.options.gaps == "fill" else u
    u = np.where(np.isfinite(u), u, 0)
    scale = np.abs(u).max((0, *range(2, u.ndim)), keepdims=True)
    return u / np.where(scale > 0, scale, 1)


def _judge_imaginary_part(sample: Sequence[Trajectory], options: ReadOptions) -> tuple[bool, list[str]]:
    """Return whether the field is complex, and a note on that."""
    if any(is_really_complex(trajectory.read(), options) for trajectory in sample):
        return True, ["the field is complex"]
    for dudt in (values for trajectory in sample for values in trajectory.loaded[1:] if values.dtype.kind == "c"):
        # Differentiation amplifies round-off, so more of it passes here than in the field.
        if np.nanmax(abs(dudt.imag)) > 1e-3 * np.nanmax(abs(dudt)):
            raise InputError(f"the time derivative is complex, but the field is real; correct {option('dudt')}")
    reason = "as asked" if options.imaginary == "drop" else f"as round-off, unless {option('imaginary')} is keep"
    return False, [f"the imaginary part is dropped {reason}"] if sample[0].read().dtype.kind == "c" else []
