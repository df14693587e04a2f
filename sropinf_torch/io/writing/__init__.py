"""Writing forecasts, in files that other programs and `load_snapshots` can read."""
