"""The train command on every preset, public file and generated family, beside another checkout if one is named."""

import math
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from .. import report
from ..process import ROOT
from ..report import duration, percent
from .cases import cases
from .outcomes import WARM_UP, Checkout, Outcome

MODELS = ("sr_opinf", "equation", "emulator")
NEGLIGIBLE = 1e-4  # Errors below this move with rounding, so they are not compared.
WORSE = 1.5  # An error that grows by more than this factor is listed.
WRONG = 0.1  # A model that errs by more than this share of the fluctuation should not be trusted.


def run(quick: bool, only: str | None, seeds: range, records: Path | None, jobs: int) -> None:
    folders = [ROOT, *map(Path, filter(None, [os.environ.get("SROPINF_BESIDE")]))]
    with TemporaryDirectory() as scratch, ThreadPoolExecutor(jobs) as pool:
        checkouts = [Checkout(home.resolve(), Path(scratch) / str(i), records) for i, home in enumerate(folders)]
        chosen = [case for case in cases(Path(scratch), seeds) if re.search(only or "^pulse" * quick, case.name)]
        list(pool.map(lambda checkout: checkout.run(WARM_UP), checkouts))
        found = pool.map(lambda case: [checkout.outcome(case) for checkout in checkouts], chosen)
        outcomes = {case.name: pair for case, pair in zip(chosen, found, strict=True)}
    report.say(
        "Errors are means over the holdout or the test sets; a model with memory continues the training data. "
        "A star marks the model that the run names as best, and "
        "brackets hold the reason for not trusting a model. Times are processor times with one thread."
        + " Each cell has this checkout, then the other."
        * (len(checkouts) > 1)
    )
    report.table(["Case", *MODELS, "Time"], (_row(name, pair) for name, pair in outcomes.items()))
    if len(checkouts) > 1:
        _compare(outcomes)


def _row(name: str, outcomes: list[Outcome]) -> list[str]:
    errors = (" / ".join(_cell(outcome, model) for outcome in outcomes) for model in MODELS)
    return [f"`{name}`", *errors, " / ".join(duration(o.seconds) if o.metrics else "refused" for o in outcomes)]


def _cell(outcome: Outcome, model: str) -> str:
    if outcome.metrics is None or model not in outcome.metrics["models"]:
        return "-"
    cause = "" if outcome.is_trusted(model) else f" ({outcome.metrics['models'][model].get('cause_code')})"
    return percent(outcome.error(model)) + "*" * (outcome.metrics["best"] == model) + cause


def _compare(outcomes: dict[str, list[Outcome]]) -> None:
    worse, misplaced = [], []
    for name, (here, there) in outcomes.items():
        for model in MODELS:
            if not math.isnan(there.error(model)) and not here.error(model) <= max(
                NEGLIGIBLE, WORSE * there.error(model)
            ):
                worse.append(f"{model} on `{name}`")
            if here.is_trusted(model) > there.is_trusted(model) and here.error(model, "fluctuation_errors") > WRONG:
                misplaced.append(f"{model} on `{name}`")
    shared = [pair for pair in outcomes.values() if all(outcome.metrics for outcome in pair)]
    ours, theirs = (sum(pair[side].seconds for pair in shared) for side in (0, 1))
    report.say(f"More than {WORSE} times worse, and above {percent(NEGLIGIBLE)}: {', '.join(worse) or 'none'}.")
    report.say(f"Wrong, and trusted here alone: {', '.join(misplaced) or 'none'}.")
    report.say(f"The {len(shared)} cases that both run take {duration(ours)} here, and {duration(theirs)} there.")
