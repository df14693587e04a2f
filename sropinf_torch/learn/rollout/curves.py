"""Training curves, to a Lightning logger or to a folder for TensorBoard."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lightning.fabric.loggers import Logger, TensorBoardLogger

from ...errors import InputError
from ...events import event_writer
from ...paths import expanded

Recorder = Callable[[dict[str, float], int], None]


@contextmanager
def curves(logger: Logger | str | os.PathLike[str] | None) -> Iterator[Recorder]:
    """Yield a function of metrics and their epoch. A logger that the caller made stays open."""
    if not isinstance(logger, Logger | str | os.PathLike | None):
        raise InputError(f"logger must be a Lightning logger or a folder, not {type(logger).__name__}")
    own = event_writer(expanded(logger)) if isinstance(logger, str | os.PathLike) else None
    writer = logger.experiment if isinstance(logger, TensorBoardLogger) else own

    def record(metrics: dict[str, float], epoch: int) -> None:
        named = {f"refine_{name}": value for name, value in metrics.items()}
        if isinstance(logger, Logger):
            logger.log_metrics(named, epoch)
        elif own is not None:
            for tag, value in named.items():
                own.add_scalar(tag, value, epoch)
        if writer is not None:
            writer.flush()  # a killed run keeps its curves

    try:
        yield record
    finally:
        if own is not None:
            own.close()
