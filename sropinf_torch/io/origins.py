"""What the paths that a user gives stand for: files, and series of files with one snapshot each."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from ..errors import InputError, warn
from ..space.layout import Layout
from .formats.detect import SUFFIXES, name_of, read_contents
from .formats.xarray_objects import is_labelled
from .formats.zarr import is_zarr
from .messages import FilePath, about, listing, naming
from .read_options import ReadOptions, option
from .series import NUMBER, FileSeries, numbers_in, read_series, time_of
from .source import Source, sources_in


def open_files(paths: Any, options: ReadOptions, layout: Layout | None = None) -> list[list[Source]]:
    """Return the sources in each file, series or xarray object: one, or one for each numbered group or cell."""
    files = []
    for origin in _find_origins(paths, options, layout):
        with naming(name := name_of(origin)):
            if isinstance(origin, FileSeries):
                axes = options.axes and ("t", *(role for role in options.axes if role != "t"))
                stacked = options.model_copy(update={"axes": axes})
                files.append(sources_in(name, read_series(origin, stacked), stacked, layout))
            else:
                files.append(sources_in(name, read_contents(origin, options), options, layout))
    for source in (source for sources in files for source in sources):
        for variable in (variable for variable in (*source.fields, *source.derivatives) if variable.caveat):
            text = f"{variable.name}: {variable.caveat}. Unless that is their true value, write the file again."
            warn("unwritten_values", *about(source.path, [text]))
    return files


def _find_origins(paths: Any, options: ReadOptions, layout: Layout | None) -> list[Any]:
    """Return the files, xarray objects and `FileSeries` that the paths stand for."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes) and not is_labelled(paths)
    listed = list(paths) if several else [paths]
    if not listed or not all(isinstance(path, str | os.PathLike) or is_labelled(path) for path in listed):
        raise InputError(
            "give the path of a snapshot file, an xarray object, or a list of them; arrays go to Snapshots"
        )
    origins = []
    for are_files, group in groupby(listed, _is_file):
        if are_files:
            origins += _gathered(list(group), options, layout)
        else:
            origins += [origin for path in group for origin in _expanded(path, options, layout)]
    return origins


def _is_file(path: Any) -> bool:
    if is_labelled(path):
        return False
    return is_zarr(Path(path)) if os.path.isdir(path) else os.path.lexists(path) or not glob.has_magic(str(path))


def _expanded(path: Any, options: ReadOptions, layout: Layout | None) -> list[Any]:
    if is_labelled(path):
        return [path]
    if not os.path.isdir(path):
        if not (found := sorted(glob.glob(str(path)), key=_natural)):
            raise InputError(f"{path}: no file matches this pattern; check the path")
        return _find_origins(found, options, layout)
    with naming(path):
        files, others = _files_in(Path(path))
    notes = [f"not used: {listing(file.name for file in others)}"] if others else []
    if len(files) > 1 and _holds_one_snapshot(files[0], options, layout):
        return [FileSeries(str(path), files, notes)]
    return sorted(files + others, key=_natural)


def _natural(path: FilePath) -> tuple[str, list[float]]:
    return NUMBER.sub("#", str(path)), numbers_in(path)


def _files_in(folder: Path) -> tuple[list[Path], list[Path]]:
    """List a folder's numbered data files, or all if none are numbered, and then the rest, such as a mesh."""
    try:
        entries = sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=_natural)
    except OSError as error:
        raise InputError(f"cannot list the folder: {error.strerror}; check the path") from error
    files = [path for path in entries if (is_zarr(path) if path.is_dir() else path.suffix.lower() in SUFFIXES)]
    if not files:
        raise InputError(f"this folder has no data files; name them, or give a pattern, as in '{folder / '*'}'")
    families = defaultdict(list)
    for file in files:
        families[NUMBER.sub("*", file.stem) + file.suffix].append(file)
    numbered = {pattern: family for pattern, family in families.items() if len(family) > 1}
    if len(numbered) > 1:
        example = folder / next(iter(numbered))
        raise InputError(f"this folder has the series {listing(numbered)}; choose by a pattern, as in '{example}'")
    chosen = next(iter(numbered.values()), files)
    return chosen, sorted(set(files) - set(chosen))


def _gathered(files: Sequence[FilePath], options: ReadOptions, layout: Layout | None) -> list[Any]:
    """Join files of one snapshot each into a trajectory per folder, or into one if each has its own folder."""
    if len(files) < 2 or not _holds_one_snapshot(files[0], options, layout):
        return list(files)
    folders = defaultdict(list)
    for file in files:
        folders[Path(file).parent].append(file)
    groups = [files] if len(folders) == len(files) else folders.values()
    return [FileSeries(f"{group[0]} and {len(group) - 1} more", group) for group in groups]


def _holds_one_snapshot(file: FilePath, options: ReadOptions, layout: Layout | None) -> bool:
    with naming(file):
        contents = read_contents(file, options)
        if contents.is_forecast:
            return False
        has_time = time_of(contents, options) is not None
        try:
            source = sources_in(file, contents, options, layout)[0]
        except InputError as error:
            rank, axes = max((len(v.extents) for v in contents.variables.values()), default=0), options.axes or ()
            if has_time or rank == 1 or (len(axes) == rank + 1 and axes[0] == "t" and "trajectory" not in axes):
                return True
            if error.code == "no_coordinates":
                raise InputError(f"{error}. If each file is one snapshot, leave t out of {option('axes')}") from None
            raise
    guessed = "t" not in source.coordinates and not (options.dt or options.axes)
    return source.size("t") == 1 or (has_time and guessed)
