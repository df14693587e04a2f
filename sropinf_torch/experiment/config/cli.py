"""What the commands share: their flags, and how they end. Light to import, for a quick `--help`."""

import argparse
import atexit
import gc
import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from pydantic import BaseModel

from ...errors import InputError
from ...io.messages import printable
from .values import parse_yaml

_VARIABLES = ("field", "x", "y", "z", "t", "dudt", "inputs", "weights")
_VERBATIM = (*_VARIABLES, "delimiter", "decimal", "encoding", "device", "window", "x_range", "y_range", "z_range")


class Parser(argparse.ArgumentParser):
    def __init__(self, name: str, description: str, epilog: str | None = None) -> None:
        super().__init__(
            f"sropinf {name}".strip(),
            description=description,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would break when a later flag shares its start
        )
        self._negative_number_matcher = re.compile(r"-(\.?\d|pi\b)")  # or argparse takes -5,5 for a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")

    def add_keys(self, title: str, schema: type[BaseModel], prefix: str, names: Iterable[str] | None = None) -> None:
        """A flag for each of a section's keys. `overrides` gives their values as `prefix + key`."""
        group = self.add_argument_group(title)
        for name in schema.model_fields if names is None else names:
            field = schema.model_fields[name]
            switch: dict[str, Any] = {"nargs": "?", "const": "true"} if field.annotation in (bool, bool | None) else {}
            text = (field.description or "").replace("%", "%%")
            flag = "--" + name.replace("_", "-")
            group.add_argument(flag, dest=f"key:{prefix}{name}", metavar=name.upper(), help=text, **switch)


def overrides(arguments: argparse.Namespace, prefix: str = "") -> dict[str, Any]:
    """The values of the flags from `add_keys` that start with `prefix`, which is taken off their keys."""
    start = f"key:{prefix}"
    given = {name.removeprefix(start): text for name, text in vars(arguments).items() if name.startswith(start)}
    return {key: flag_value(key, text) for key, text in given.items() if text is not None}


def flag_value(key: str, text: str) -> Any:
    """Names and paths stay as typed. The rest is YAML, in which a list may drop its brackets."""
    name = key.rpartition(".")[2]
    if name in (*_VERBATIM, "out", "name") and not text.startswith("[") and text != "false":
        return text
    if key in ("length", "data.length") and text.lower() == "null":  # a bounded axis, where None would be no choice
        return text
    listed = "," in text and not text.startswith(("[", "{"))
    return parse_yaml(f"[{text}]" if listed else text, f"the value of {key}")


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Imports make a million objects that all stay. Searching those for garbage takes a fifth of a short command."""
    collecting, before = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > before + 1000:
            gc.freeze()
            atexit.register(gc.freeze)  # for those that load later, which the search at exit would go through
        if collecting:
            gc.enable()


def command(run: Callable[[Sequence[str]], int | None]) -> Callable[..., int]:
    """Make a command's `main`, which returns its exit status. Bad input ends it with one line."""

    def main(argv: Sequence[str] | None = None) -> int:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # A name that cannot be shown must not end a run.
        try:
            return run(sys.argv[1:] if argv is None else argv) or 0
        except InputError as error:
            print(f"error: {printable(str(error))}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130

    return main
