"""Choosing among models by validation, and the verdict on the chosen one."""
