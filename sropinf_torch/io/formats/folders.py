"""The one rule for files that name other files: those must lie inside the same folder."""

from pathlib import Path

from ...errors import InputError


def file_inside(folder: Path, path: Path) -> Path:
    """Return the true path of a file that another refers to. The error continues a sentence about that reference."""
    if not (target := path.resolve()).is_relative_to(folder.resolve()):
        raise InputError(
            f"is stored in another file, {path.name}, outside this file's folder, where nothing is read; "
            "copy it in, or read that file"
        )
    if not target.is_file():
        raise InputError(f"is stored in another file, {path}, which is absent; restore it")
    return target
