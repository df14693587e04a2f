"""What people call their axes and variables. Names are matched in any case, the earlier ones first."""

import re

SPACE = ("x", "y", "z")
COMPONENT = "component"  # the dimension of a vector's entries; a tensor has two
ROLES = ("trajectory", "t", "field", *SPACE)

_COORDINATE_FORMS = ("{}", "{0}{0}", "{}s", "{}_grid", "{}grid", "grid_{}", "{}_star", "{}vec", "{}_vec")
_COORDINATE_ENDINGS = ("span", "_span", "data", "_data", "vals", "_vals", "_values", "_coord", "-coordinate", "_array")


def _spellings(letter: str, *words: str) -> tuple[str, ...]:
    forms = [form.format(letter) for form in _COORDINATE_FORMS]
    return (forms[0], *words, *forms[1:], *(letter + ending for ending in _COORDINATE_ENDINGS))


AXIS_NAMES = {
    "trajectory": (
        *("trajectory", "trajectories", "traj", "member", "members", "ensemble", "realization"),
        *("run", "runs", "case", "sample", "batch"),
    ),
    "t": _spellings("t", "time", "times", "sim_time", "t_eval", "tout", "tsave", "tsol"),
    "field": ("field", "fields", "component", "components", "channel", "variable", "species"),
    "x": _spellings("x", "position", "location", "space", "lon", "longitude"),
    "y": _spellings("y", "lat", "latitude"),
    "z": _spellings("z"),
}

# Dimensions that are space, but none of x, y and z. They follow those, in this order.
OTHER_SPACE = ("phi", "theta", "r", "radius", "depth", "height", "altitude", "level", "lev")
# Dimensions that only number the points of a list.
POINT_DIMS = ("point", "points", "node", "nodes", "cell", "cells")
# Staggered grids add a point's place in the cell to an axis's letter, as in xC, yF, x_caa and z_t.
_STAGGERED = re.compile(r"([xyz\u03bb\u03c6])(?:[cfghqtuvw]|_[a-z]{1,3})")

# What a forecast file holds beside its field.
RESULT_NAMES = (
    *("shift", "status", "failed_at", "parameters", "period", "spline", "weights", "shift_phase", "point"),
    *("error_band", "error_band_level"),
    *(f"{stem}_{role}" for stem in ("shift", "weights") for role in SPACE),
)

# As names, or as CF's units.
LATITUDES = ("lat", "lats", "latitude", "degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn")
LONGITUDES = ("lon", "lons", "longitude", "degrees_east", "degree_east", "degrees_e", "degree_e", "degreese")


def role_named(name: str) -> str | None:
    """Return the axis that a name stands for, if it is a usual one."""
    name = name.strip().lower()
    return next((role for role, names in AXIS_NAMES.items() if name in names), None)


def dimension_role(name: str) -> str | None:
    """Return the axis that a dimension's name stands for. It may also be a count, as nx is, or a staggered axis."""
    staggered = _STAGGERED.fullmatch(name.lower())
    letter = staggered and {"\u03bb": "x", "\u03c6": "y"}.get(staggered[1], staggered[1])
    return role_named(name) or role_named(name.removeprefix("n")) or letter or None


def derivative_names(field: str) -> tuple[str, ...]:
    """Return the names that can only mean a field's time derivative. `ut` is as often its Fourier transform."""
    return tuple(form.format(field.lower()) for form in ("d{}dt", "d{}_dt", "{}_t", "{}dot", "{}_dot"))


def polar_names(field: str) -> tuple[str, ...]:
    """Return the names of a complex field's modulus and phase, which are stored beside it for plots."""
    return tuple(f"{field.lower()}_{part}" for part in ("abs", "abs2", "mod", "modulus", "angle", "arg", "phase"))


def period_names(role: str) -> tuple[str, ...]:
    return (f"period_{role}", "period", f"l{role}", f"l_{role}", f"length_{role}", "length", "l")
