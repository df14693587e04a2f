"""One case in one checkout: what the train command reports, and the processor time that it takes."""

import json
import math
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..process import CommandFailed, python
from .cases import Case

WARM_UP = Case("", ("single", "--equation", "true", "--compare", "[]"))  # It compiles the kernels.
# With one thread, processor time hardly depends on what else the machine is doing.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), 1)


@dataclass(frozen=True)
class Outcome:
    seconds: float
    metrics: dict[str, Any] | None  # None if the command refused the case

    def error(self, model: str, key: str = "errors") -> float:
        """The mean over the data that the fit did not see, if there is any. It is NaN without such a model."""
        if self.metrics is None or model not in self.metrics["models"]:
            return math.nan
        splits = self.metrics["models"][model]["splits"]
        unseen = [split for name, split in splits.items() if name in ("holdout", "test") or name.startswith("test_")]
        if self.metrics["models"][model].get("memory", 1) > 1 and "continued" in splits:
            unseen = [splits["continued"]]
        errors = [error for split in unseen or [splits["train"]] for error in split[key]]
        return sum(math.inf if error is None else error for error in errors) / len(errors)

    def is_trusted(self, model: str) -> bool:
        return self.metrics is not None and bool(self.metrics["models"].get(model, {}).get("trusted"))


@dataclass(frozen=True)
class Checkout:
    folder: Path
    scratch: Path  # for its simulations, which both checkouts thus pay for once
    records: Path | None  # where the outcomes of a commit are kept for later runs

    def outcome(self, case: Case) -> Outcome:
        commit = self._commit()
        if self.records is None or commit is None:
            return self.run(case)
        path = self.records / commit / (re.sub(r"\W+", "_", case.name) + ".json")
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(vars(self.run(case))))
        return Outcome(**json.loads(path.read_text()))

    def run(self, case: Case) -> Outcome:
        with TemporaryDirectory() as out:
            # -P keeps the working folder, which is this checkout, off the path.
            command = ("-P", "-m", "sropinf_torch.train", *case.arguments, "--out", out, "--device", "cpu")
            try:
                run = python(*command, PYTHONPATH=self.folder, SROPINF_CACHE=self.scratch, **_ONE_THREAD)
            except CommandFailed:
                return Outcome(math.nan, None)
            (metrics,) = Path(out).rglob("metrics.json")
            return Outcome(run.processor_seconds, json.loads(metrics.read_text()))

    def _commit(self) -> str | None:
        """Git's name for the package's files, or None if they have changes that are not committed."""

        def git(*arguments: str) -> str:
            return subprocess.run(["git", *arguments], cwd=self.folder, capture_output=True, text=True).stdout.strip()

        return None if git("status", "--porcelain", "sropinf_torch") else git("rev-parse", "HEAD:sropinf_torch") or None
