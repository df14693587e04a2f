"""Speed, scaling and accuracy, measured beside other packages: python -m benchmarks [PART ...]."""
