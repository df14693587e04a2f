"""The flags of the command assimilate. Light to import, so that a mistake is reported at once."""

from collections.abc import Sequence

from ..config.cli import Parser, command, loading_libraries
from ..ensemble.requests import Assimilate, add_shared_flags, add_vary, ranges, request_from

_EXAMPLES = """READINGS is a table with a row for each reading, such as

  t,x,value
  0.0,1.5,-3.2

It may also have the columns y, z, field, noise and sensor. Or it is a file of snapshots, with NaN in their gaps.
--until, --snapshots, --spacing and --times set the forecast from the last reading.

examples:
  sropinf assimilate model.safetensors probes.csv
  sropinf assimilate model.safetensors piv.nc --noise 0.05 --smooth --until 20"""


def _parser() -> Parser:
    parser = Parser("assimilate", "Estimate the whole field from sensors' readings, and forecast it.", _EXAMPLES)
    parser.add_argument("model", metavar="MODEL", help="a .safetensors file that train or save wrote")
    parser.add_argument("files", nargs=1, metavar="READINGS", help="a table of time, position and value, or snapshots")
    parser.add_argument("--start", metavar="FILE", help="the field at the first reading, or several; default: search")
    add_vary(parser, "estimate a parameter within this range, and not its training range")
    parser.add_keys("the filter", Assimilate, "", ("noise", "members", "smooth", "seed"))
    parser.add_keys("the run", Assimilate, "", ("out", "name"))
    add_shared_flags(parser)
    return parser


@command
def main(argv: Sequence[str]) -> None:
    arguments = _parser().parse_intermixed_args(argv)
    request = request_from(Assimilate, arguments, vary=ranges(arguments.vary))
    with loading_libraries():  # PyTorch loads only once the flags are sound
        from .estimation import estimate

    estimate(request)
