"""One refusal that names every option which a file needs, and not only the first."""

from collections.abc import Callable
from typing import Any

from ..errors import InputError, collecting_warnings
from .messages import printable
from .read_options import ReadOptions


class MissingOption(InputError):
    """A file cannot be read without some options. With `assumed` in their place, reading can go on."""

    def __init__(self, text: str, assumed: dict[str, Any] | None = None, code: str | None = None) -> None:
        super().__init__(text, code=code)
        self.lack, self.assumed = text, assumed or {}  # the message itself gains the file's name


def with_further_lacks(error: MissingOption, options: ReadOptions, read: Callable[[ReadOptions], Any]) -> InputError:
    """Try to read on as if the options were given, and add to the error each further one that is missing."""
    texts, last = [str(error)], error
    while any(getattr(options, key) != value for key, value in last.assumed.items()):
        options = options.model_copy(update=last.assumed | {"lazy": True})
        try:
            with collecting_warnings(silent=True):
                read(options)
        except MissingOption as further:
            texts.append(printable(further.lack))
            last = further
        except InputError:  # this may come only from what was assumed
            break
    return InputError(". Also, ".join(texts), code=error.code)
