"""The command predict: from a saved model and initial states to a file of forecasts."""

import sys
from collections.abc import Sequence

from .experiment.config.cli import Parser, command, loading_libraries
from .experiment.ensemble.requests import Predict, add_shared_flags, add_sources, request_from

_EXAMPLES = """examples:
  sropinf predict model.safetensors state.npy --until 10 --out forecast.nc
  sropinf predict model.safetensors record.nc --continue --snapshots 50 --out next.nc
  sropinf predict model.safetensors run.mat --out forecast.mat --picture forecast.png
  sropinf predict model.safetensors state.csv --until 5 --parameters 0.1,0.2 --out two.npz"""


def _parser() -> Parser:
    parser = Parser("predict", "Forecast the field and its shift from initial states.", _EXAMPLES)
    add_sources(parser, "INITIAL_STATE", "files of states, or of trajectories to start from")
    parser.add_argument("--out", required=True, metavar="FILE", help=".npz, .mat, .h5, .nc or .csv")
    parser.add_argument("--picture", metavar="FILE", help="also draw the first members, as a .png")
    parser.add_argument(
        "--continue", dest="from_end", action="store_true", help="start from the end of each record, not its start"
    )
    parser.add_keys("the error band", Predict, "", ("band",))
    add_shared_flags(parser)
    return parser


@command
def main(argv: Sequence[str]) -> None:
    request = request_from(Predict, _parser().parse_intermixed_args(argv))
    with loading_libraries():  # PyTorch loads only once the flags are sound
        from .experiment.ensemble.prediction import predict

    predict(request)


if __name__ == "__main__":
    sys.exit(main())
