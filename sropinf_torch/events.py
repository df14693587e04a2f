"""TensorBoard events in exactly one folder, from whichever process makes them.

Lightning's own logger is slow to import, rewrites the path, and writes nothing if a launcher's variables name a rank
above 0, although each task of a cluster job may be a run of its own.
"""

import os
from typing import Any

from .errors import InputError

_QUEUE = 10_000  # events; with the default of 10, a long curve spends half of its time on waking the writer's thread


def event_writer(folder: str | os.PathLike[str]) -> Any:
    from torch.utils.tensorboard import SummaryWriter  # slow, since it loads TensorFlow if that is installed

    try:
        return SummaryWriter(os.path.abspath(folder), max_queue=_QUEUE)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}; choose another folder") from error
