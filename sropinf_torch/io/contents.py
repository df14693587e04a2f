"""What a file holds, whatever its format: named arrays whose values are read on demand."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..limits import check_size
from ..space.clock import Clock, counted
from .messages import decoding, listing, sized
from .names import AXIS_NAMES, SPACE
from .read_options import option
from .strides import Index

NUMERIC = "biufc"
MAX_TEXTS = 2**20  # an array with more texts or characters is no list of names or dates
_NUMBERED = re.compile(r"\d+(?:\.\d+)?$")


@dataclass(frozen=True, eq=False)
class Variable:
    """An array in a file. Groups, structs and cells make its name a path, as in `runs/2/u` or `u/2`."""

    name: str
    shape: tuple[int, ...]
    fetch: Callable[[Index], np.ndarray]
    dims: tuple[str, ...] = ()  # where the format names axes; "" for an unnamed one
    role: str | None = None  # the axis that the file says these are the coordinates of, or "field" for none
    grain: tuple[int, ...] | None = None  # the block that is read along with any one value; None if all of them are
    scales: tuple[str, ...] = ()  # the variables that the file attaches to the axes as coordinates; "" for none
    period: float | bool | None = None  # of coordinates, where the file says: the period, or just whether there is one
    caveat: str = ""  # why some of its values may not be true ones

    @classmethod
    def of(cls, name: str, values: np.ndarray, dims: tuple[str, ...] = (), role: str | None = None) -> "Variable":
        return cls(name, values.shape, values.__getitem__, dims, role)

    def read(self, index: Index = ()) -> np.ndarray:
        index = index or (slice(None),) * len(self.shape)
        shape = [len(range(size)[part]) for size, part in zip(self.shape, index, strict=True)]
        check_size(shape, self.name, "keep fewer snapshots or points")
        with decoding(self.name):
            return np.asarray(self.fetch(index))

    def read_real(self) -> np.ndarray:
        values = self.read()
        if values.dtype.kind == "c" and values.imag.any():
            raise InputError(f"{self.name} is complex, but must be real; name another variable")
        return values.real.astype(float)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def extents(self) -> tuple[int, ...]:
        """The shape without singleton axes."""
        return tuple(size for size in self.shape if size != 1)

    @cached_property
    def leaf(self) -> str:
        """The name without groups and cell numbers."""
        parts = self.name.split("/")
        return next((part for part in reversed(parts) if not _NUMBERED.fullmatch(part)), parts[-1])

    @cached_property
    def numbers(self) -> tuple[float, ...]:
        """The numbers of the groups or cells it is in."""
        found = (_NUMBERED.search(part) for part in self.name.split("/") if part != self.leaf)
        return tuple(float(match[0]) for match in found if match)

    @cached_property
    def family(self) -> str:
        """The name with * for its group and cell numbers, so that `run1/u` and `run2/u` share it."""
        return "/".join(p if p == self.leaf else _NUMBERED.sub("*", p) for p in self.name.split("/"))

    def renamed(self, leaf: str) -> str:
        """Return its path with another name in place of its own."""
        before, _, after = self.name.rpartition(self.leaf)
        return before + leaf + after

    def __str__(self) -> str:
        return f"{self.name} ({sized(self.shape)})"


@dataclass
class Contents:
    """A file's arrays, its short texts, and what was passed over with the reason. It keeps no file open."""

    variables: dict[str, Variable] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)  # of each snapshot, in a series
    is_snapshot: bool = False  # whether the format holds one time, whatever the shapes of its arrays
    aliases: set[str] = field(default_factory=set)  # the names that are only links to other variables

    def add(self, variable: Variable) -> None:
        if variable.size:
            self.variables[variable.name] = variable

    def add_value(self, name: str, value: object) -> None:
        """Keep an attribute or another value that is already in memory."""
        values = np.asarray(value)
        if values.dtype.kind in NUMERIC:
            self.add(Variable.of(name, values))
        elif values.dtype.kind in "mM":
            self.add_dates(name, values)
        elif all(isinstance(item, str | bytes) for item in values.flat):
            self.texts[name] = [as_text(item) for item in values.flat]

    def add_attributes(self, owner: str, attributes: Mapping[Any, Any]) -> None:
        for key, value in attributes.items():
            with suppress(ValueError):  # a ragged list is of no use here
                self.add_value(f"{owner}/{key}".lstrip("/"), value)

    def add_dates(self, name: str, dates: Any, dims: tuple[str, ...] = (), clock: Clock | None = None) -> None:
        """Keep dates or durations as numbers, in `clock` or else in one that suits them."""
        try:
            values, own = counted(dates)
        except InputError as error:
            self.skipped[name] = f"is unreadable: {error}"
            return
        with suppress(InputError):
            values, own = (values, own) if clock is None else (clock.convert(values, own), clock)
        self.add(Variable.of(name, np.asarray(values), dims, "t"))
        self.add_attributes(name, own.attributes)

    def attribute(self, variable: Variable, key: str) -> str:
        """Return a variable's text attribute, or "". Formats without attributes hold one as `t_units`."""
        return " ".join(self.texts.get(f"{variable.name}/{key}") or self.texts.get(f"{variable.name}_{key}", []))

    def clock(self, times: Variable) -> Clock | None:
        return Clock.parse(self.attribute(times, "units"), self.attribute(times, "calendar"))

    @property
    def field_names(self) -> list[str]:
        """The names that the file gives the entries of a field axis."""
        labels = (self.texts[dim] for dim in AXIS_NAMES["field"] if len(self.texts.get(dim, ())) > 1)
        return self.texts.get("field_names") or next(labels, [])

    @property
    def auxiliary(self) -> set[str]:
        """The names of the variables that the file declares to be coordinates or their bounds."""
        lists = (texts for key, texts in self.texts.items() if key.endswith(("/coordinates", "/bounds")))
        return {name for texts in lists for text in texts for name in text.split()}

    @cached_property
    def _by_leaf(self) -> dict[str, dict[tuple[float, ...], list[Variable]]]:
        # Built at the first search, which comes after the last `add`.
        index: dict[str, dict[tuple[float, ...], list[Variable]]] = defaultdict(lambda: defaultdict(list))
        for variable in self.variables.values():
            index[variable.leaf.lower()][variable.numbers].append(variable)
        return index

    @cached_property
    def marked(self) -> list[Variable]:
        """The variables that the file declares to be the coordinates of an axis."""
        return [variable for variable in self.variables.values() if variable.role in ("t", *SPACE)]

    @property
    def is_forecast(self) -> bool:
        """Whether this package wrote the file, so that its coordinates are exact."""
        return "status" in self._by_leaf and "failed_at" in self._by_leaf

    def near(self, home: Variable, leaves: Sequence[str]) -> list[Variable]:
        """Find the variables with these names that can belong to `home`, the closest first."""
        found: list[Variable] = []
        for groups in (self._by_leaf[leaf] for leaf in leaves if leaf in self._by_leaf):
            own = [v for depth in range(len(home.numbers) + 1) for v in groups.get(home.numbers[:depth], [])]
            if not own and len(groups) == 1:  # as in mesh1/x, but never from another trajectory's group
                root = home.family.split("/")[0]
                own = [v for v in next(iter(groups.values())) if v.family.split("/")[0] != root]
            found += sorted(own, key=lambda v: (not v.leaf.islower(), v.name.count("/")))
        found = [variable for variable in found if variable is not home]
        return sorted(found, key=lambda v: -_shared_groups(v, home))

    def named(self, name: str, key: str, home: Variable | None = None) -> list[Variable]:
        """Find the variables that `name`, the value of the option `key`, means. It is a path or the end of one."""
        path = name if name in self.variables else re.sub(r"[{(](\d+)[})]", r"/\1", name).strip("/")
        for spelling in (path, path.replace(".", "/")):
            if spelling in self.variables and (home is None or "/" in spelling):
                return [self.variables[spelling]]
            leaf = spelling.removesuffix("/*").split("/")[-1].lower()
            pool = list(self.variables.values()) if home is None else self.near(home, [leaf])
            for fold in (str, str.lower):
                if found := [v for v in pool if _answers_to(v, spelling, fold)]:
                    return found
        if path in self.variables:
            return [self.variables[path]]
        if name in self.skipped:
            raise InputError(f"{name} {self.skipped[name]}")
        raise InputError(f"there is no variable {name!r} for {option(key)}; the file has {self.summary()}")

    def offer(self, key: str, size: int, besides: Variable | None = None) -> str:
        """Return the end of a message that offers the vectors of this size, if any, for the option `key`."""
        vectors = [v.name for v in self.variables.values() if v.extents == (size,) and v is not besides]
        return f", or set {option(key)} to {'one of ' * (len(vectors) > 1)}{listing(vectors)}" if vectors else ""

    def summary(self) -> str:
        largest_first = sorted(self.variables.values(), key=lambda variable: -variable.size)
        return "; ".join([listing(map(str, largest_first)) or "no numbers", *self.omissions()])

    def omissions(self) -> list[str]:
        return [f"{name} {reason}" for name, reason in list(self.skipped.items())[:3]]


def _shared_groups(first: Variable, second: Variable) -> int:
    pairs = zip(first.name.split("/")[:-1], second.name.split("/")[:-1], strict=False)
    return [*(a == b for a, b in pairs), False].index(False)


def _answers_to(variable: Variable, name: str, fold: Callable[[str], str]) -> bool:
    paths = (variable.name, variable.family, variable.leaf)
    return any(fold(f"/{path}").endswith(fold(f"/{name}")) for path in paths)


def unwritten_chunks(stored: int, shape: Sequence[int], chunks: Sequence[int], fill: object) -> str:
    """Return the caveat for an array of which only `stored` chunks are in the file."""
    count = math.prod(-(-size // step) for size, step in zip(shape, chunks, strict=True))
    return f"{count - stored} of its {count} chunks are not in the file, and read as {fill}" if stored < count else ""


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
