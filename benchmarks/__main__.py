"""The command line. Tables go to standard output, as Markdown."""

import argparse
import sys
import time
import traceback
import warnings
from importlib import import_module
from pathlib import Path

from . import report

PARTS = (
    "solvers",
    "forecasts",
    "pipeline",
    "beside",
    "example",
    "scaling",
    "large",
    "corpus",
    "accuracy",
    "identification",
    "emulator",
    "cores",
    "assimilation",
)


def run_part(name: str, quick: bool, **options: object) -> bool:
    """Whether it finished. One that fails says so in the report, and the others still run."""
    report.heading(name.capitalize())
    start = time.perf_counter()
    try:
        import_module(f"{__package__}.{name}").run(quick, **options)
    except Exception as error:
        traceback.print_exc()
        report.say(f"**This part failed**: {type(error).__name__}: {error}")
        return False
    print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="a smoke run, whose figures mean little")
    parser.add_argument("--gigabytes", type=float, help="about how large a file `large` writes; default: 5")
    parser.add_argument("--run", type=Path, help="a folder of `train kolmogorov` for `example` and `forecasts`")
    parser.add_argument("--only", metavar="PATTERN", help="run the cases of `corpus` whose names match this")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 3), help="the range of seeds for `corpus`")
    parser.add_argument("--records", type=Path, help="a folder where `corpus` keeps and finds each commit's outcomes")
    parser.add_argument("--jobs", type=int, default=2, help="how many cases `corpus` runs at once")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"unknown part {unknown[0]}; choose from {', '.join(PARTS)}")

    from sropinf_torch import ReliabilityWarning

    from .machine import describe

    warnings.simplefilter("ignore", ReliabilityWarning)  # the tables show the errors and failures themselves
    describe()
    if arguments.quick:
        report.say("**A quick run**: the work is cut down, so the figures only show that it runs.")
    options = {"large": {"gigabytes": arguments.gigabytes}, "example": {"folder": arguments.run}}
    options["forecasts"] = options["example"]
    options["corpus"] = {name: getattr(arguments, name) for name in ("only", "records", "jobs")}
    options["corpus"]["seeds"] = range(*arguments.seeds)
    parts = dict.fromkeys(arguments.parts or PARTS)
    finished = [run_part(name, arguments.quick, **options.get(name, {})) for name in parts]
    return 0 if all(finished) else 1


if __name__ == "__main__":
    sys.exit(main())
