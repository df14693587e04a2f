"""The Numba back end of both methods, for polynomial systems with shifts."""
