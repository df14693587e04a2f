"""Size limits, checked before anything large is allocated."""

import math
from collections.abc import Sequence

from .errors import InputError

MAX_VALUES = 2**27  # 1 GiB of float64; fitting holds several copies
MAX_SNAPSHOT_VALUES = MAX_VALUES // 2  # the grid is judged on at least two
LAZY_VALUES = 2**25  # past this, the commands leave snapshots in their files
MAX_RESULT_VALUES = 2**29
MAX_RANK = 100
MAX_FEATURES = 6000  # the regression takes the SVD of a matrix this wide
MAX_REGRESSION_VALUES = 2**28
MAX_CANDIDATES = 10_000
MAX_SPLINE_POINTS = 4096  # a spline axis holds a dense matrix


def check_size(shape: Sequence[int], what: str, remedy: str, limit: int = MAX_VALUES) -> None:
    """Refuse an array of this shape if it holds more than `limit` values."""
    count = math.prod(int(size) for size in shape)
    if count > limit:
        sizes = " x ".join(str(int(size)) for size in shape)
        raise InputError(f"{what} has {count:,} values ({sizes}), past the limit of {limit:,}; {remedy}")
