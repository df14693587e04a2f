"""The command train: from a config or snapshot files to models, errors and figures."""

import sys
from collections.abc import Sequence

from .errors import InputError
from .experiment.config.cli import Parser, command, flag_value, loading_libraries, overrides
from .experiment.config.schema import Config
from .experiment.config.settings import load_config, presets
from .io.read_options import ReadOptions
from .learn.fit_options import FitOptions

_EXAMPLES = """examples:
  sropinf train multi
  sropinf train configs/single.yaml --set simulation.nu=4/86 --penalty auto
  sropinf train waves.mat --holdout 0.3"""


def _parser() -> Parser:
    parser = Parser("train", "Learn a reduced model of a travelling field, and score its forecasts.", _EXAMPLES)
    sources = f"a YAML config, a preset ({', '.join(presets())}), or snapshot files"
    parser.add_argument("sources", nargs="+", metavar="CONFIG|PRESET|DATAFILE", help=sources)
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override any key, as in solver.rtol=1e-6",
    )
    parser.add_argument("--refine", action="store_true", help="also train sr_opinf_refined on rollouts")
    parser.add_keys("the run", Config, "", ("out", "name", "device", "holdout", "emulator", "compare"))
    parser.add_keys(
        "the model", FitOptions, "model.", [name for name in FitOptions.model_fields if name != "validation"]
    )
    parser.add_keys("reading snapshot files", ReadOptions, "data.")
    return parser


@command
def main(argv: Sequence[str]) -> None:
    arguments = _parser().parse_intermixed_args(argv)
    changes = overrides(arguments)
    for item in arguments.set:
        key, equals, text = item.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, as in model.rank=10; got {item}")
        changes[key.strip()] = flag_value(key.strip(), text)
    config = load_config(arguments.sources, changes)
    if arguments.refine and config.refine is None:
        config = load_config(arguments.sources, {**changes, "refine": {}})
    with loading_libraries():  # PyTorch loads only once the config is known to be sound
        from .experiment.run.training import train

    train(config)


if __name__ == "__main__":
    sys.exit(main())
