"""What the train command makes of each of the other groups' files, failures included."""

import json
import math
import os
from pathlib import Path
from tempfile import TemporaryDirectory

from . import report
from .probes import warm_up
from .process import CommandFailed, train
from .report import duration, percent

# Options only where the bare command's message names them, but for the reversed times of ks_rpo.h5.
RUNS = (
    "ks_beating.mat",
    "burgers.mat",
    "kdv_soliton.mat",
    "nls_soliton.nc",
    "kdv_many_speeds.mat",
    "nls_standing.mat",
    "kdv_workshop.mat",
    "wave_atten.nc",
    "wave_atten.nc --window 193,",
    "ks_rpo.h5 --axes t,x --dt 1.685 --stride -1",
    "lorenz96.nc",
    "chi200.nc",
    "ostia.nc",
    "mrcosts.nc",
)
HEADER = ("File", "Reduced model", "Of the fluctuation", "Rank", "Not trusted, for", "Equation", "Best", "Wall time")


def run(quick: bool) -> None:
    if not (folder := os.environ.get("SROPINF_TEST_DATA")):
        report.say("Not run: set SROPINF_TEST_DATA to the folder of the files that docs/results.md lists.")
        return
    report.say("`python -m sropinf_torch.train FILE --holdout 0.3`. Errors are those of the holdout.")
    warm_up()
    report.table(
        HEADER, ([f"`{line}`", *_outcome(Path(folder), *line.split())] for line in RUNS[: 1 if quick else None])
    )


def _outcome(folder: Path, name: str, *options: str) -> list[str]:
    with TemporaryDirectory() as out:
        try:
            seconds, run = train(Path(out), (folder / name).resolve(), "--holdout", 0.3, *options)
        except CommandFailed as failure:
            return [f"failed: {failure}"]
        metrics = json.loads((run / "metrics.json").read_text())
    reduced, equation = metrics["models"]["sr_opinf"], metrics["models"].get("equation")
    holdout = reduced["splits"]["holdout"]
    return [
        _mean(holdout["errors"]),
        _mean(holdout["fluctuation_errors"]),
        f"{reduced['rank']}{', taught' if reduced.get('taught') else ''}",
        "" if reduced["trusted"] else reduced["cause_code"],
        _mean(equation["splits"]["holdout"]["errors"]) if equation else "",
        metrics["best"] or "",
        duration(seconds),
    ]


def _mean(errors: list[float | None]) -> str:
    return percent(sum(math.inf if error is None else error for error in errors) / len(errors))
