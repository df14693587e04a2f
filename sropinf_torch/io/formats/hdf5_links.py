"""Opening HDF5 files, and following their links and virtual datasets without leaving the file's own folder.

Links are followed here one at a time. HDF5 itself would follow them anywhere, and read an absent source as zeros.
"""

import errno
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from ...errors import InputError
from .folders import file_inside

_MOST_LINKS = 16  # in a row, as in HDF5 itself; more are taken for a circle


def opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno in (errno.ENOLCK, errno.ENOSYS):
            raise InputError("this file system has no file locks; set HDF5_USE_FILE_LOCKING=FALSE") from error
        if "unable to lock" in str(error).lower() or "already open for write" in str(error):
            raise InputError(
                "the file is locked by a program that has it open for writing; close it there, or if that "
                "program crashed, run h5clear -s on it"
            ) from error
        raise


class Links(ExitStack):
    """An open file, with the others that its links lead to. A link that is not followed raises `InputError`."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._folder, self._files = path.resolve().parent, dict[Path, h5py.File]()
        self.file = self._open(path.resolve())

    def follow(self, item: Any, address: str, depth: int = 0) -> Any:
        """Return the group or dataset at an address, which counts from the group `item` unless it starts with /."""
        if depth > _MOST_LINKS:
            raise InputError("is a link that leads in a circle; correct it")
        item = item.file if address.startswith("/") else item
        for key in (part for part in address.split("/") if part not in ("", ".")):
            link = item.get(key, getlink=True) if isinstance(item, h5py.Group) else None
            if link is None:
                raise InputError(f"refers to {address}, which is not in {Path(item.file.filename).name}; restore it")
            if isinstance(link, h5py.HardLink):
                item = item[key]
            else:
                home = self._beside(item, link.filename) if isinstance(link, h5py.ExternalLink) else item
                item = self.follow(home, link.path, depth + 1)
        return item

    def require_values(self, dataset: h5py.Dataset, depth: int = 0) -> None:
        """Refuse a dataset whose values are not all in HDF5 files inside the folder."""
        if dataset.external:
            raise InputError("is stored as raw bytes in another file, which are never read; copy it in with h5repack")
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            home = dataset.file if source.file_name == "." else self._beside(dataset, source.file_name)
            if not isinstance(part := self.follow(home, source.dset_name, depth + 1), h5py.Dataset):
                raise InputError(f"refers to {source.dset_name}, which is no dataset; correct it")
            if part.size < mapped_values(source):
                raise InputError(f"needs more values than {source.file_name} holds; complete that file")
            self.require_values(part, depth + 1)

    def _beside(self, item: Any, name: str) -> h5py.File:
        return self._open(file_inside(self._folder, Path(item.file.filename).parent / name))

    def _open(self, path: Path) -> h5py.File:
        if path not in self._files:
            self._files[path] = self.enter_context(opened(path))
        return self._files[path]


def mapped_values(source: Any) -> int:
    """Count the values that one source gives to a virtual dataset. A source without limit counts as none."""
    space = source.vspace
    is_regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    is_unlimited = is_regular and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab())
    return 0 if is_unlimited else space.get_select_npoints()
