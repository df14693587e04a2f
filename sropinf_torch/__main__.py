"""The entry point `sropinf COMMAND`, which `python -m sropinf_torch COMMAND` runs too."""

import sys
from collections.abc import Sequence

from . import __version__, evaluate, predict, train
from .experiment.config.cli import Parser, command
from .experiment.orbits import command as orbits
from .experiment.sensors import command as assimilate

COMMANDS = {
    "train": (train.main, "learn models from a config or from snapshot files, and score them"),
    "predict": (predict.main, "write a saved model's forecasts to a file"),
    "evaluate": (evaluate.main, "run a saved model on an ensemble, for its errors, mean and spread"),
    "assimilate": (assimilate.main, "estimate the whole field from sensors' readings, and forecast it"),
    "orbits": (orbits.main, "find a saved model's travelling waves and periodic orbits, with their stability"),
}


@command
def main(argv: Sequence[str]) -> int:
    listing = "\n".join(f"  {name:<12}{purpose}" for name, (_, purpose) in COMMANDS.items())
    parser = Parser("", "Small, fast models of travelling fields.", f"commands:\n{listing}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="sropinf COMMAND --help lists its flags")
    parser.add_argument("--version", action="version", version=f"sropinf-torch {__version__}")
    return COMMANDS[parser.parse_args(argv[:1] or ["--help"]).command][0](argv[1:])


if __name__ == "__main__":
    sys.exit(main())
