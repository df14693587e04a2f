"""Rules that tell what a file's arrays mean: which is the field, and what its axes, times and grid are."""
