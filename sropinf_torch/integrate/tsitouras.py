"""Tsitouras's explicit pair of orders 5 and 4 (Computers and Mathematics with Applications 62, 2011, 770-775).

Both back ends take their coefficients and step control from here. A step from y has the slopes
K = f(y + h A K). Its last stage is its end, so the last slope is the next step's first.
"""

import numpy as np

ORDER = 5
STAGES = 7

NODES = np.array([0.0, 0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0])
A = np.zeros((STAGES, STAGES))
A[np.tril_indices(STAGES, -1)] = [
    0.161,
    -0.008480655492356989, 0.335480655492357,
    2.8971530571054935, -6.359448489975075, 4.3622954328695815,
    5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525,
    5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383,
    0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774,
]  # fmt: skip

# Dense output, of order 4: y(t + s h) = y + [s, s^2, s^3, s^4] DENSE h K.
DENSE = np.array(
    [
        [1.0, -2.763706197274826, 2.9132554618219126, -1.0530884977290216],
        [0.0, 0.1317, -0.2234, 0.1017],
        [0.0, 3.9302962368947516, -5.941033872131505, 2.490627285651253],
        [0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902],
        [0.0, 37.50931341651104, -88.1789048947664, 47.37952196281928],
        [0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661],
        [0.0, 1.5, -4.0, 2.5],
    ]
).T.copy()

_EMBEDDED = np.array([
    -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629,
    0.5823571654525552, -0.45808210592918697, 1 / 66,
])  # fmt: skip

# A step is judged by four norms of MEASURES h K: its error; how far it moves; and the gaps between its last two
# stages, and between h times their slopes. Those share a time, so the gaps' ratio estimates h |eigenvalue|.
MEASURES = np.stack([_EMBEDDED, A[6], A[6] - A[5], np.eye(STAGES)[6] - np.eye(STAGES)[5]])

# The next step is this one times SAFETY last_error^MEMORY / error^GAIN. The memory damps the rejections that
# come where stability limits the step.
SAFETY, GAIN, MEMORY = 0.9, 0.14, 0.08
MIN_FACTOR, MAX_FACTOR = 0.2, 8.0
LEAST_ERROR = 1e-4

# For the method auto. A step is stiff if h |eigenvalue| is above HELD and Radau would pay: its steps could be COST
# times as long, and enough time is left to make up for starting again.
HELD = 1.0
COST = 3.0  # of a step of Radau, in these steps; measured as 2 to 4, and highest with products in float32
PATIENCE = 15  # a member is stiff once its stiff steps lead the others by this many
RESOLVED = 2.5  # derivatives need h |eigenvalue| below this; stability ends at 3.5


def typical_radau_move(rtol: float) -> float:
    """Return how far a step of Radau moves, in tolerances. Its order gives the power, and the factor is measured."""
    return 2.5 * rtol**-0.75
