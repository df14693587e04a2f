"""The Numba back end of both methods, for polynomial systems with shifts.

Radau advances one member at a time, with SIMD across the state and the three stages, so members never wait for one
another and each may have its own weights. The search uses that to roll out all its candidates in one batch. The
explicit method advances members of one model side by side, so that the right-hand side is a matrix product.
"""
