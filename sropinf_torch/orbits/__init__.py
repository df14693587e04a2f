"""Equilibria, travelling waves, periodic orbits and Lyapunov exponents of any model."""
