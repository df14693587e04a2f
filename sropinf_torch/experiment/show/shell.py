"""Commands for users to paste, in which a name stays text."""

import os
import re
import shlex
from collections.abc import Sequence

_PLAIN = re.compile(r"[\w:\\/.-]+")


def command_lines(words: Sequence[str], windows: bool = os.name == "nt") -> dict[str, str]:
    """The command by the shell that takes it. The name is empty where one line serves."""
    if not windows:
        return {"": shlex.join(words)}
    cmd, powershell = (" ".join(map(quote, words)) for quote in (_for_cmd, _for_powershell))
    if powershell.startswith('"'):  # which would only print the program's name
        powershell = f"& {powershell}"
    return {"": cmd} if cmd == powershell else {"cmd": cmd, "PowerShell": powershell}


def _for_cmd(word: str) -> str:
    """A percent sign can be escaped only outside quotes. A backslash before a quote would escape it."""
    if _PLAIN.fullmatch(word):
        return word
    return "^%".join('"' + re.sub(r"(\\+)$", r"\1\1", part) + '"' for part in word.split("%"))


def _for_powershell(word: str) -> str:
    """Typographic quotes end a string too."""
    return word if _PLAIN.fullmatch(word) else '"' + re.sub('([`$"\u201c-\u201e])', r"`\1", word) + '"'
