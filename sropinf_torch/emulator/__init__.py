"""Operator inference in discrete time, with memory, one wavenumber at a time."""
