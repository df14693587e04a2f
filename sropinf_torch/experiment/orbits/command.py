"""The flags of the command orbits. Light to import, so that a mistake is reported at once."""

from collections.abc import Sequence

from ..config.cli import Parser, command, loading_libraries
from ..ensemble.requests import FindOrbits, add_reading_flags, add_sources, request_from

_EXAMPLES = """examples:
  sropinf orbits equation.safetensors run.nc
  sropinf orbits model.safetensors run.nc --max-guesses 500 --max-period 50
  sropinf orbits model.safetensors run.nc --guesses states.npy --periods 16,33"""


def _parser() -> Parser:
    parser = Parser("orbits", "Find equilibria, travelling waves and periodic orbits, with their stability.", _EXAMPLES)
    add_sources(parser, "FILE", "files of trajectories, whose near recurrences and slow moments are the guesses")
    own = parser.add_argument_group("guesses of your own")
    own.add_argument("--guesses", metavar="FILE", help="states, or trajectories whose first states are taken")
    parser.add_keys("the search", FindOrbits, "", FindOrbits.SEARCH_KEYS)
    parser.add_keys("the run", FindOrbits, "", ("out", "name", "device"))
    add_reading_flags(parser)
    return parser


@command
def main(argv: Sequence[str]) -> None:
    request = request_from(FindOrbits, _parser().parse_intermixed_args(argv))
    with loading_libraries():  # PyTorch loads only once the flags are sound
        from .work import list_orbits

    list_orbits(request)
