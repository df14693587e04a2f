"""Paths as people type them. No shell has seen those in a config, in quotes or in a batch script's settings."""

import os
import re
from pathlib import Path

from .errors import InputError

_VARIABLE = re.compile(r"\$([A-Za-z_]\w*)|\$\{(\w+)\}" + (r"|%(\w+)%" if os.name == "nt" else ""), re.ASCII)


def expanded(path: str | os.PathLike[str], folder: Path = Path()) -> str:
    """Replace ~, $VAR and ${VAR}, except in the name of a file that exists. A relative path starts from `folder`."""
    text = os.path.expanduser(path)
    if os.path.isfile(folder / text):
        return text

    def value(found: re.Match[str]) -> str:
        name = next(filter(None, found.groups()))
        if setting := os.environ.get(name):  # an empty one would turn $SCRATCH/logs into /logs
            return setting
        rest_of_name = re.split(r"[/\\]", text[found.end() :])[0]
        if os.path.isdir(folder / (text[: found.end()] + rest_of_name)):
            return found[0]
        raise InputError(f"the path {text} uses the variable {name}, which is not set; set it, or write the path out")

    return os.path.expanduser(_VARIABLE.sub(value, text))
