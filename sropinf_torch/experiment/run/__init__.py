"""A training run: its processes, data and models."""
