"""What every Numba kernel is built from: SIMD vectors, Fourier transforms, and a launcher with its cache."""

import sys
from functools import cache


@cache
def numba_works() -> bool:
    """Whether kernels can be compiled. If not, says why, once; callers then use PyTorch."""
    try:
        import numba
    except Exception as error:  # a broken installation fails in many ways, as with a NumPy that is too new
        cause = f"cannot be imported ({' '.join(str(error).split())[:120]})"
    else:
        if not numba.config.DISABLE_JIT:
            return True
        cause = "is turned off by NUMBA_DISABLE_JIT"
    print(f"Numba {cause}, so the slower PyTorch solvers are used.", file=sys.stderr, flush=True)
    return False
