"""NetCDF 3. NetCDF 4 is HDF5, and is read as that."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from ..contents import NUMERIC, Contents, Index, Variable
from .conventions import marked_role, unpack


def read_netcdf3(path: Path) -> Contents:
    contents = Contents()
    with _opened(path) as file:
        for key, value in file._attributes.items():
            contents.add_value(key, value)
        for name, stored in file.variables.items():
            if stored.data.dtype.kind not in NUMERIC:
                continue
            fetch, role = partial(_fetch, path, name), marked_role(stored._attributes)
            contents.add(Variable(name, stored.data.shape, fetch, stored.dimensions, role))
            for key, value in stored._attributes.items():
                contents.add_value(f"{name}/{key}", value)
    return contents


def _fetch(path: Path, name: str, index: Index) -> np.ndarray:
    with _opened(path) as file:
        stored = file.variables[name]
        return unpack(np.array(stored.data[index]), stored._attributes)


@contextmanager
def _opened(path: Path) -> Iterator[netcdf_file]:
    with open(path, "rb") as stream, warnings.catch_warnings():
        # Values are copied out, so the memory map may just as well close with its last view.
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file", RuntimeWarning)
        with netcdf_file(stream, mmap=True) as file:
            yield file
