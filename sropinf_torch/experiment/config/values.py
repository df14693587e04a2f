"""YAML as people type it: 010 is ten, a date stays text, and a repeated key is an error."""

import re
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import AfterValidator

from ...errors import InputError
from ...paths import expanded

UserPath = Annotated[str, AfterValidator(lambda path: expanded(path))]


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _decimal(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> int | str:
    """YAML 1.1 would read 010 as 8, and 1:30 as 90."""
    return int(node.value) if re.fullmatch(r"[-+]?\d+(_\d+)*", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _decimal)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def parse_yaml(text: str | bytes, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "indent with spaces, not tabs" if "'\\t'" in str(error.problem) else "correct the YAML"
        raise InputError(f"{source}{line}: {error.problem}; {remedy}") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{source} is not YAML text ({str(error).splitlines()[0]}); save it as UTF-8") from None


def read_yaml(path: Path) -> Any:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}; check its path") from None
    if not raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        # Comments may be in any code page, since only they are lost. Values are checked later.
        comment = re.compile(rb"(^|\s)#[^\r\n]*", re.MULTILINE)
        raw = comment.sub(lambda found: found[0].decode(errors="ignore").encode(), raw)
        # Text pasted from a web page has no-break spaces, which YAML takes for letters.
        raw = re.sub(rb"(?m)(?:^|:)(?: |\xc2\xa0)+", lambda found: found[0].replace(b"\xc2\xa0", b" "), raw)
    return parse_yaml(raw, str(path))
