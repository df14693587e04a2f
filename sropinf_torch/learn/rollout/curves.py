"""Training curves, to a Lightning logger or to a folder for TensorBoard."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lightning.fabric.loggers import Logger, TensorBoardLogger

from ...errors import InputError
from ...paths import expanded

Recorder = Callable[[dict[str, float], int], None]


class FolderLogger(Logger):
    """TensorBoard events in exactly this folder, from whichever process makes it.

    Lightning's own logger rewrites the path, and writes nothing if a launcher's variables name a rank above 0,
    although each task of a cluster job may be a run of its own.
    """

    name = version = ""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        from torch.utils.tensorboard import SummaryWriter  # slow, since it loads TensorFlow if that is installed

        try:
            self.experiment = SummaryWriter(os.path.abspath(folder))
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}; choose another folder") from error

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        for tag, value in metrics.items():
            self.experiment.add_scalar(tag, value, step)

    def log_hyperparams(self, params: Any, metrics: dict[str, float]) -> None:  # type: ignore[override]
        """The writer's `add_hparams` would put them in a run of their own."""
        from torch.utils.tensorboard.summary import hparams

        self.log_metrics(metrics, 0)
        for summary in hparams(params, metrics):
            self.experiment.file_writer.add_summary(summary, 0)  # type: ignore[attr-defined]

    def finalize(self, status: str) -> None:
        self.experiment.close()


@contextmanager
def curves(logger: Logger | str | os.PathLike[str] | None) -> Iterator[Recorder]:
    """Yield a function of metrics and their epoch. A logger that the caller made stays open."""
    target = FolderLogger(expanded(logger)) if isinstance(logger, str | os.PathLike) else logger
    if target is not None and not isinstance(target, Logger):
        raise InputError(f"logger must be a Lightning logger or a folder, not {type(logger).__name__}")

    def record(metrics: dict[str, float], epoch: int) -> None:
        if target is not None:
            target.log_metrics({f"refine_{name}": value for name, value in metrics.items()}, epoch)
        if isinstance(target, FolderLogger | TensorBoardLogger):
            target.experiment.flush()  # a killed run keeps its curves

    try:
        yield record
    finally:
        if target is not None and target is not logger:
            target.finalize("success")
