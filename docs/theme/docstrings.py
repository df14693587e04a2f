"""Docstrings are written to read well in `help`. This adapts them for the site's Markdown."""

import re
from typing import Any

import griffe

SHARED_ENTRY = re.compile(r"^    \w+(, \w+)+:", re.MULTILINE)  # would be read as one name and its type
SHAPE_MARK = re.compile(r"\[(?=\w+,\])|\*(?=space|k\))")  # as in ([field,] *space), would start a link or emphasis


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        text, example = obj.docstring.value.partition("\nExample:\n")[::2]
        text = SHARED_ENTRY.sub(lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)
        text = SHAPE_MARK.sub(r"\\\g<0>", text)
        code = re.sub(r"^    ", "", example, flags=re.MULTILINE)
        obj.docstring.value = f'{text}\n```python title="Example"\n{code}\n```' if example else text
