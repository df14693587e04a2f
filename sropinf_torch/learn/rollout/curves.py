"""Training curves, to a Lightning logger or to a folder for TensorBoard."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lightning.fabric.loggers import Logger, TensorBoardLogger

from ...errors import InputError

Record = Callable[[dict[str, float], int], None]


@contextmanager
def curves(logger: Logger | str | os.PathLike[str] | None) -> Iterator[Record]:
    """Yield a function of metrics and their epoch. A logger that the caller made stays open."""
    target = _in_folder(logger) if isinstance(logger, str | os.PathLike) else logger
    if target is not None and not isinstance(target, Logger):
        raise InputError(f"logger must be a Lightning logger or a folder, not {type(logger).__name__}")

    def record(metrics: dict[str, float], epoch: int) -> None:
        if target is not None:
            target.log_metrics({f"refine_{name}": value for name, value in metrics.items()}, epoch)
        if isinstance(target, TensorBoardLogger):
            target.experiment.flush()  # a killed run keeps its curves

    try:
        yield record
    finally:
        if target is not None and target is not logger:
            target.finalize("success")


def _in_folder(folder: str | os.PathLike[str]) -> TensorBoardLogger:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}; choose another folder") from error
    return TensorBoardLogger(os.fspath(folder), name="", version="", default_hp_metric=False)
