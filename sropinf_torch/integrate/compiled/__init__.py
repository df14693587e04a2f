"""The Numba back end of Radau IIA, for polynomial systems with shifts."""
