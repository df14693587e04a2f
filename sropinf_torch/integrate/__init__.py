"""Batched ODE solvers, with a time, a step and a status for each member."""
