"""The command evaluate: from a saved model and an ensemble to statuses, errors, mean and spread."""

import sys
from collections.abc import Sequence

from .experiment.config.cli import Parser, command, loading_libraries
from .experiment.ensemble.requests import Evaluate, add_shared_flags, add_sources, add_vary, ranges, request_from

_EXAMPLES = """examples:
  sropinf evaluate model.safetensors test_runs.h5
  sropinf evaluate model.safetensors state.npy --until 10 --members 1000 --intensity 12%
  sropinf evaluate model.safetensors state.npy --until 10 --members 100 --vary nu=0.1,0.2
  torchrun --nproc-per-node 2 -m sropinf_torch.evaluate model.safetensors test_runs.h5"""


def _parser() -> Parser:
    parser = Parser("evaluate", "Run a saved model on an ensemble, from files or sampled.", _EXAMPLES)
    add_sources(parser, "FILE", "states, trajectories to score against, or one state to sample around")
    parser.add_keys("the run", Evaluate, "", ("out", "name", "chunk"))
    parser.add_keys("sampling", Evaluate, "", ("members", "intensity", "harmonics", "seed"))
    add_vary(parser, "draw a parameter uniformly for each member")
    add_shared_flags(parser)
    return parser


@command
def main(argv: Sequence[str]) -> None:
    arguments = _parser().parse_intermixed_args(argv)
    request = request_from(Evaluate, arguments, vary=ranges(arguments.vary))
    with loading_libraries():  # PyTorch loads only once the flags are sound
        from .experiment.ensemble.evaluation import evaluate

    evaluate(request)


if __name__ == "__main__":
    sys.exit(main())
