"""What the paths that a user gives stand for: files, and series of files with one snapshot each."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, warn
from ..space.fields import is_labelled
from ..space.layout import Layout
from .formats.detect import SUFFIXES, name_of, read_contents
from .formats.vtk import read_collection
from .formats.zarr import is_zarr
from .messages import FilePath, listing, naming, printable
from .parts import one_run
from .read_options import ReadOptions, option
from .series import NUMBER, FileSeries, numbers_in, read_series, time_of
from .source import Source, sources_in


class _Together(NamedTuple):
    """Files with several snapshots each, which were given together and may be the parts of one run."""

    name: str
    files: Sequence[FilePath]
    is_list: bool  # named one by one, and not by a folder or a pattern
    others: Sequence[FilePath] = ()  # in the same folder


def open_files(paths: Any, options: ReadOptions, layout: Layout | None = None) -> list[list[Source]]:
    """Return the sources in each file, series or xarray object: one, or one for each numbered group or cell."""
    files = []
    for origin in _find_origins(paths, options, layout):
        files += _joined(origin, options, layout) if isinstance(origin, _Together) else [_open(origin, options, layout)]
    if options.join is True and len(files) > 1:
        try:
            files = [[one_run(files)]]
        except InputError as error:
            raise InputError(printable(f"{error}, so the files are not one run; leave out {option('join')}")) from None
    for source in (source for sources in files for source in sources):
        for variable in (variable for variable in (*source.fields, *source.derivatives) if variable.caveat):
            text = f"{variable.name}: {variable.caveat}. Unless that is their true value, write the file again."
            warn("unwritten_values", printable(f"{source.path}: {text}"))
    return files


def _open(origin: Any, options: ReadOptions, layout: Layout | None) -> list[Source]:
    with naming(name := name_of(origin)):
        if not isinstance(origin, FileSeries):
            return sources_in(name, read_contents(origin, options), options, layout)
        axes = options.axes and ("t", *(role for role in options.axes if role != "t"))
        options = options.model_copy(update={"axes": axes})
        return sources_in(name, read_series(origin, options), options, layout)


def _joined(group: _Together, options: ReadOptions, layout: Layout | None) -> list[list[Source]]:
    """Open the files as one run if they are one and the options allow it, or else each by itself."""
    files = [_open(group.files[0], options, layout)]
    files += [_open_like(file, files[0][0], layout) for file in group.files[1:]]
    notes = files[0][0].contents.notes
    has_own_numbers = any(not isinstance(entry, str) for entry in options.parameters or ())
    if len(files) > 1 and options.join is not False and not has_own_numbers:
        try:
            run = one_run(files)
        except InputError as error:
            notes += [f"{error}, so each file is a trajectory of its own"] * (error.code == "gap" and not group.is_list)
        else:
            if options.join is True or not group.is_list:
                run.contents.notes.extend(_unused(group.others))
                return [[replace(run, path=group.name)]]
            notes.append(f"the files continue one another; if they are one run, set {option('join')} to true")
    files += [_open(file, options, layout) for file in group.others]
    return sorted(files, key=lambda sources: _natural(sources[0].path)) if group.others else files


def _open_like(file: FilePath, first: Source, layout: Layout | None) -> list[Source]:
    """A run's last file may hold a single snapshot, which only the first file shows to be the field."""
    try:
        return _open(file, first.options, layout)
    except InputError as error:
        if error.code != "no_field":
            raise
        return _open(file, first.options.model_copy(update={"field": (first.fields[0].name,)}), layout)


def _unused(files: Sequence[FilePath]) -> list[str]:
    return [f"not used: {listing(Path(file).name for file in files)}"] if files else []


def _find_origins(paths: Any, options: ReadOptions, layout: Layout | None, is_list: bool = True) -> list[Any]:
    """Return the xarray objects, series and groups of files that the paths stand for."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes) and not is_labelled(paths)
    listed = list(paths) if several else [paths]
    if not listed or not all(isinstance(path, str | os.PathLike) or is_labelled(path) for path in listed):
        raise InputError(
            "give the path of a snapshot file, an xarray object, or a list of them; arrays go to Snapshots"
        )
    origins = []
    for are_files, group in groupby(listed, _is_file):
        if are_files:
            origins += _gathered(list(group), options, layout, is_list)
        else:
            origins += [origin for path in group for origin in _expanded(path, options, layout)]
    return origins


def _is_file(path: Any) -> bool:
    if is_labelled(path) or _is_collection(path):
        return False
    return is_zarr(Path(path)) if os.path.isdir(path) else os.path.lexists(path) or not glob.has_magic(str(path))


def _is_collection(path: FilePath) -> bool:
    return Path(path).suffix.lower() == ".pvd" and not glob.has_magic(str(path))


def _expanded(path: Any, options: ReadOptions, layout: Layout | None) -> list[Any]:
    if is_labelled(path):
        return [path]
    if _is_collection(path):
        with naming(path):
            times = read_collection(Path(path))
        return [FileSeries(str(path), [*times], times=times)]
    if not os.path.isdir(path):
        if not (found := sorted(glob.glob(str(path)), key=_natural)):
            raise InputError(f"{path}: no file matches this pattern; check the path")
        return _find_origins(found, options, layout, is_list=False)
    if len(collections := list(Path(path).glob("*.pvd"))) == 1:
        return _expanded(collections[0], options, layout)
    with naming(path):
        files, others = _files_in(Path(path))
    if len(files) > 1 and _holds_one_snapshot(files[0], options, layout):
        return [FileSeries(str(path), files, _unused(others))]
    return [_Together(str(path), files, False, others)]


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


def _gathered(files: Sequence[FilePath], options: ReadOptions, layout: Layout | None, is_list: bool) -> list[Any]:
    """Join files of one snapshot each into a trajectory per folder, or into one if each has its own folder."""
    if len(files) < 2 or not _holds_one_snapshot(files[0], options, layout):
        return [_Together(f"{files[0]} and {len(files) - 1} more", files, is_list)]
    folders = defaultdict(list)
    for file in files:
        folders[Path(file).parent].append(file)
    groups = [files] if len(folders) == len(files) else folders.values()
    return [FileSeries(f"{group[0]} and {len(group) - 1} more", group) for group in groups]


def _holds_one_snapshot(file: FilePath, options: ReadOptions, layout: Layout | None) -> bool:
    with naming(file):
        contents = read_contents(file, options)
        if contents.is_forecast or contents.is_snapshot:
            return contents.is_snapshot
        has_time = time_of(contents, options) is not None
        try:
            source = sources_in(file, contents, options, layout)[0]
        except InputError as error:
            rank, axes = max((len(v.extents) for v in contents.variables.values()), default=0), options.axes or ()
            if has_time or rank == 1 or (len(axes) == rank + 1 and axes[0] == "t" and "trajectory" not in axes):
                return True
            if error.code == "no_coordinates":
                error.args = (f"{error}. If each file is one snapshot, leave t out of {option('axes')}",)
            raise
    guessed = "t" not in source.coordinates and not (options.dt or options.axes)
    return source.size("t") == 1 or (has_time and guessed)
