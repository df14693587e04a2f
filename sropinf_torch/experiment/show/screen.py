"""What a command shows in the terminal."""

import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, Task, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from ...errors import Notice
from ...io.messages import printable
from .shell import command_lines

Update = Callable[..., None]  # (fraction or None, text="")
_QUIET, _REFRESH = 30.0, 0.25  # seconds


class _TimeLeft(TimeRemainingColumn):
    def render(self, task: Task) -> Text:
        known = task.total is not None and not task.finished and task.time_remaining is not None
        return super().render(task).append(" left") if known else Text()


@contextmanager
def _live_bar(console: Console) -> Iterator[Progress]:
    """Rich's own thread for redrawing outlives its bar, and would keep the next job from `cores.started_apart`."""
    title, text = (TextColumn(f, markup=False) for f in ("{task.description:<30}", "{task.fields[text]}"))
    columns, has_ended = (title, BarColumn(20), TimeElapsedColumn(), _TimeLeft(), text), threading.Event()

    def redraw() -> None:
        while not has_ended.wait(_REFRESH):
            bar.refresh()

    with Progress(*columns, console=console, auto_refresh=False) as bar:
        (thread := threading.Thread(target=redraw, daemon=True)).start()
        try:
            yield bar
        finally:
            has_ended.set()
            thread.join()


class Screen:
    """Text is never read as markup, since some of it is the user's. A quiet screen shows nothing."""

    def __init__(self, quiet: bool = False) -> None:
        self._out, self._err = (
            Console(stderr=stderr, markup=False, highlight=False, emoji=False, quiet=quiet) for stderr in (False, True)
        )
        self._bar, self._users, self._lock = Progress(), 0, threading.Lock()
        self._showing = ExitStack()

    def say(self, text: str = "") -> None:
        self._out.print(printable(text), soft_wrap=True)

    def warnings(self, notices: Sequence[Notice]) -> None:
        for notice in notices:
            self._out.print(f"Warning: {printable(notice.text)}", style="yellow", soft_wrap=True)

    @contextmanager
    def _display(self) -> Iterator[Progress]:
        """Jobs that run side by side share one display, since a terminal can have no more."""
        with self._lock:
            if not self._users:
                self._bar = self._showing.enter_context(_live_bar(self._err))
            self._users += 1
        try:
            yield self._bar
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._showing.close()

    @contextmanager
    def progress(self, title: str) -> Iterator[Update]:
        with self._display() as bar:
            task, said = bar.add_task(title, total=None, text=""), 0.0
            state = next(own for own in bar.tasks if own.id == task)

            def update(fraction: float | None, text: str = "") -> None:
                nonlocal said
                if fraction is None or fraction < state.completed:
                    state.total = None  # the next total starts a new estimate of the time left
                bar.update(task, total=None if fraction is None else 1.0, text=printable(text))
                bar.update(task, completed=min(fraction or 0.0, 0.999))
                # A log file has no bar to redraw, and gets a line now and then.
                if (
                    not self._err.is_terminal
                    and fraction
                    and state.time_remaining
                    and (state.elapsed or 0) > said + _QUIET
                ):
                    said = state.elapsed or 0
                    doing = f"{printable(text)}, " if text else ""
                    self._err.print(f"{title}: {doing}{fraction:.0%}, {state.time_remaining:.0f} s left")

            yield update
            bar.update(task, total=1.0, completed=1.0, text="")

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> None:
        """The first `labels` columns are set to the left, and the numbers after them to the right."""
        table = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
        for index, name in enumerate(header):
            table.add_column(printable(name), justify="left" if index < labels else "right", overflow="fold")
        for row in rows:
            table.add_row(*map(printable, row))
        self._out.print(table)

    def where(self, folder: Path) -> None:
        self.say(f"Run folder: {folder}")
        path = folder if folder.is_absolute() or not str(folder).startswith("-") else folder.absolute()
        beside = shutil.which("tensorboard", path=Path(sys.executable).parent)  # for an environment not activated
        program = beside if beside and not shutil.which("tensorboard") else "tensorboard"
        for shell, line in command_lines([program, "--logdir", str(path)]).items():
            self.say(f"Inspect it{shell and ' in '}{shell}: {line}")
