"""The Numba back end of the equation's solver."""
