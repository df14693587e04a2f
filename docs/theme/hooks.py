"""What the site adds to the written pages: the README as its home, the flags and config keys, and typeset formulas."""

import contextlib
import html
import io
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin
from unittest import mock

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sropinf_torch.__main__ import COMMANDS, main
from sropinf_torch.experiment.config.schema import Config
from sropinf_torch.schemas import holds_names, section_of

ROOT = Path(__file__).parents[2]
TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> None:
    for source, page in TOP_PAGES.items():
        files.append(File.generated(config, page, content=(ROOT / source).read_text(encoding="utf-8")))


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = markdown.replace("](docs/", "](")
    for source, page in TOP_PAGES.items():
        markdown = re.sub(rf"\]\((\.\./)?{source}", f"]({page}", markdown)
    markdown = re.sub("<!-- flags -->", lambda _: "\n".join(map(flags, COMMANDS)), markdown)
    return re.sub("<!-- keys -->", lambda _: "\n".join(keys(Config, "")), markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the site needs no script for its formulas."""
    display = {"span": "inline", "div": "block"}
    return FORMULA.sub(lambda found: convert(html.unescape(found[2]), display=display[found[1]]), content)


def flags(command: str) -> str:
    """Return a command's help as Markdown, without the list of flags in its usage line."""
    with (
        mock.patch.dict(os.environ, COLUMNS="1000"),
        contextlib.redirect_stdout(io.StringIO()) as text,
        contextlib.suppress(SystemExit),
    ):
        main([command, "--help"])
    usage, *paragraphs = text.getvalue().strip().split("\n\n")
    usage = " ".join(re.sub(r"\[-(?:[^][]|\[[^]]*\])*\]", "", usage).split())
    return "\n\n".join([f"## {command}", f"```text\n{usage} [flags]\n```", *map(as_markdown, paragraphs), ""])


def as_markdown(paragraph: str) -> str:
    """A group of flags becomes a list, and other indented text a block."""
    title, _, body = paragraph.partition("\n")
    if re.match(r"  [-A-Z]", body):
        entries = re.findall(r"^  (\S.*?)\s{2,}(\S.*)", body, re.MULTILINE)
        return f"**{title.capitalize()}**\n\n" + "\n".join(f"- `{flag}`: {purpose}" for flag, purpose in entries)
    return f"```text\n{paragraph}\n```" if "  " in paragraph else paragraph


def keys(section: type[BaseModel], path: str) -> Iterator[str]:
    """Yield the lines of a section's table, and then those of the sections within it."""
    yield f"{'###' if '.' in path else '##'} {path or 'Top level'}\n\n| Key | Default | Meaning |\n| --- | --- | --- |"
    for name, field in section.model_fields.items():
        yield f"| `{name}` | {default(field)} | {meaning(field)} |"
    yield ""
    for name, field in section.model_fields.items():
        if inner := section_of(field.annotation):
            yield from keys(inner, f"{path}.{name}{'.NAME' * holds_names(field.annotation)}".lstrip("."))


def meaning(field: FieldInfo) -> str:
    """Return a key's description, with its choices unless it names them all."""
    text, listed = str(field.description), list(choices(field.annotation))
    if any(choice not in text for choice in listed if choice != "auto"):
        text += ". Choices: " + ", ".join(f"`{choice}`" for choice in listed)
    return text[0].upper() + text[1:]


def choices(annotation: Any) -> Iterator[str]:
    for part in get_args(annotation):
        yield from [str(part).lower()] if get_origin(annotation) is Literal else choices(part)


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if section_of(field.annotation) or field.default in (None, (), {}):
        return ""
    return "`2pi`" if field.default == math.tau else f"`{json.dumps(field.default)}`".replace('"', "")
