"""The wall time and peak memory of a fresh Python process."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parent.parent
PATIENCE = 1800  # seconds; a command that hangs is a result too


class CommandFailed(RuntimeError):
    """Its message is one line, for a table. The command's last words go to standard error."""


class Run(NamedTuple):
    seconds: float
    processor_seconds: float
    peak: int  # resident bytes
    output: str


def python(*arguments: object, **environment: object) -> Run:
    """Run Python in the repository, with more environment variables."""
    # A child's peak starts at its parent's, so a small go-between starts it: this module, run as a program.
    done = subprocess.run(
        [sys.executable, "-m", __name__, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        print(f"python {' '.join(map(str, arguments))}\n{done.stderr[-2000:]}", file=sys.stderr)
        raise CommandFailed((done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1])
    return Run(*json.loads(done.stdout))


def probe(name: str, *arguments: object, **environment: object) -> Any:
    """The result of a function of `probes`, called in a fresh process."""
    return json.loads(python("-m", f"{__package__}.probes", name, *arguments, **environment).output)


def train(out: Path, *arguments: object, **environment: object) -> tuple[float, Path]:
    """The wall time of the train command, and the run's folder. `out` must hold no earlier run."""
    run = python("-m", "sropinf_torch.train", *arguments, "--out", out, "--device", "cpu", **environment)
    (metrics,) = out.rglob("metrics.json")
    return run.seconds, metrics.parent


def peak_memory(who: int = resource.RUSAGE_SELF) -> int:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _measure(arguments: list[str]) -> int | str:
    start = time.perf_counter()
    try:
        done = subprocess.run([sys.executable, *arguments], stdout=subprocess.PIPE, text=True, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return f"stopped after {PATIENCE} s"
    seconds, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    print(json.dumps([seconds, used.ru_utime + used.ru_stime, peak_memory(resource.RUSAGE_CHILDREN), done.stdout]))
    return done.returncode


if __name__ == "__main__":
    sys.exit(_measure(sys.argv[1:]))
