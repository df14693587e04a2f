"""The wall time of the train command on other groups' 1-D files: on every core, and with one of them busy."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from . import report
from .corpus.cases import Case, cases
from .corpus.outcomes import WARM_UP
from .process import ROOT, python
from .report import duration, times

_FILES = r"(burgers|kdv_\w+|ks_beating|nls_standing)\.mat$|(chi200|lorenz96|mrcosts|nls_soliton|wave_atten)\.nc$|worm"
_WHILE_BUSY = ("kdv_many_speeds.mat", "ks_beating.mat", "lorenz96.nc")


def run(quick: bool) -> None:
    homes = [ROOT, *map(Path, filter(None, [os.environ.get("SROPINF_BESIDE")]))]
    with TemporaryDirectory() as scratch:
        files = [case for case in cases(Path(scratch), range(0)) if re.match(_FILES, case.name)][: 1 if quick else None]
    if not files:
        report.say("Not run: SROPINF_TEST_DATA does not name the folder of other groups' files.")
        return
    for home, case in product(homes, (WARM_UP, files[0])):  # Between them they compile every kernel.
        _seconds(home, case)
    rows = {case.name: [_seconds(home, case) for home in homes] for case in files}
    rows["all"] = [sum(column) for column in zip(*rows.values(), strict=True)]
    cells = ([name, *map(duration, row), *(times(row[0] / other) for other in row[1:])] for name, row in rows.items())
    report.table(["File", "This checkout", *["The other", "Ratio"] * (len(homes) > 1)], cells)
    with _busy_core():
        chosen = [case for case in files if case.name in _WHILE_BUSY]
        pairs = {case.name: (_seconds(ROOT, case), _seconds(ROOT, case, OMP_NUM_THREADS=1)) for case in chosen}
    cells = ([name, *map(duration, pair), times(pair[0] / pair[1])] for name, pair in pairs.items())
    report.table(["With one core busy", "By default", "With OMP_NUM_THREADS=1", "Ratio"], cells)


def _seconds(home: Path, case: Case, **environment: object) -> float:
    with TemporaryDirectory() as out:
        command = ("-P", "-m", "sropinf_torch.train", *case.arguments, "--out", out, "--device", "cpu")
        # Each checkout keeps its bytecode, as an installed package does.
        seconds = python(*command, PYTHONPATH=home.resolve(), PYTHONDONTWRITEBYTECODE="", **environment).seconds
    print(f"{case.name or 'Warming up'} in {home}: {duration(seconds)}", file=sys.stderr)
    return seconds


@contextmanager
def _busy_core() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
        try:
            yield
        finally:
            spinner.kill()
