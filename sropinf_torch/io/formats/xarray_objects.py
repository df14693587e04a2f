"""xarray's arrays and datasets, which are read as a file is."""

from functools import partial
from typing import Any

import numpy as np

from ...space.clock import Clock, is_dated
from ..contents import NUMERIC, Contents, Variable
from ..strides import Index, contiguous_grain
from .conventions import LIMITS, decode, marked_role


def read_labelled(data: Any) -> Contents:
    contents = Contents()
    variables = {str(name): variable for name, variable in data.coords.variables.items()}
    contents.texts["/coordinates"] = list(variables)
    if hasattr(data, "data_vars"):
        variables |= {str(name): array.variable for name, array in data.data_vars.items()}
        contents.add_attributes("", data.attrs)
    else:
        name = "u" if data.name is None else str(data.name)
        variables[f"{name}_" if name in variables else name] = data.variable
    for name, variable in variables.items():
        dims = tuple(map(str, variable.dims))
        if variable.dtype.kind in NUMERIC:
            fetch, role = partial(_fetch, variable), marked_role(variable.attrs)
            contents.add(Variable(name, variable.shape, fetch, dims, role, _grain(variable)))
            contents.add_attributes(name, variable.attrs)
        elif variable.ndim <= 2 and is_dated(variable.values):
            stored = Clock.parse(*(variable.encoding.get(key, "") for key in ("units", "calendar")))
            contents.add_dates(name, variable.values, dims, stored)
        elif variable.ndim == 1:
            contents.add_value(name, variable.values)
    return contents


def _grain(variable: Any) -> tuple[int, ...]:
    """Return the lengths of dask's chunks or the file's, whichever are longer."""
    stored = variable.encoding.get("preferred_chunks") or {}
    if not (stored or variable.chunks):
        return contiguous_grain(variable.shape)
    return tuple(int(np.max([*variable.chunksizes.get(d, ()), np.max(stored.get(d, 1))])) for d in variable.dims)


def _fetch(variable: Any, index: Index) -> np.ndarray:
    """Take the values as xarray gives them.

    Packing and fill values are still attributes only if xarray was told not to apply them. A valid range always is,
    and may be in other units than the values by now.
    """
    return decode(np.array(variable[index].values), {k: v for k, v in variable.attrs.items() if k not in LIMITS})
