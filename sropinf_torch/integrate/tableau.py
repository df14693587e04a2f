"""Three-stage Radau IIA, of order 5 (Hairer and Wanner, Solving ODEs II, section IV.8).

Both back ends take their coefficients and step control from here. The unknowns of a step from y are the
stage increments Z, with Z = h A f(y + Z); the step ends at y + Z[2].
"""

import numpy as np

ORDER = 5

_ROOT = np.sqrt(6.0)
NODES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0])
_POWERS = np.arange(1, 4)

# Collocation: the stages integrate polynomials of degree 2 exactly.
A = (NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(NODES[:, None] ** (_POWERS - 1))
A_INVERSE = np.linalg.inv(A)

# Dense output: y(t + s h) = y + [s, s^2, s^3] DENSE Z.
DENSE = np.linalg.inv(NODES[:, None] ** _POWERS)

# The embedded error, before filtering, is f(y) + ERROR Z / h.
ERROR = -DENSE[0]


def _diagonalise() -> tuple[float, complex, np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eig(A_INVERSE)
    real, upper = np.argmin(abs(values.imag)), np.argmax(values.imag)
    join = np.stack([vectors[:, real].real, vectors[:, upper].real, -vectors[:, upper].imag], axis=1)
    return float(values[real].real), complex(values[upper]), np.linalg.inv(join), join


# SPLIT turns Newton's 3n equations into a real system with matrix GAMMA / h - J (row 0) and a complex one
# with MU / h - J (rows 1 and 2: real and imaginary parts). JOIN turns their solutions back.
GAMMA, MU, SPLIT, JOIN = _diagonalise()

MAX_NEWTON = 7
NEWTON_TOLERANCE = 0.03  # of the error that a step may make
SLOW_NEWTON = 0.2  # a contraction slower than this asks for a new Jacobian
SAFETY = 0.9
MIN_FACTOR, MAX_FACTOR = 0.2, 8.0
KEEP_LOW, KEEP_HIGH = 0.88, 1.35  # a step that would change by less keeps its size and its factorisation
GROWTH = 100.0  # a member that stalls after growing this much has diverged
EPSILON = float(np.finfo(float).eps)
