"""Grids, snapshots on them, and the norms that compare fields."""
