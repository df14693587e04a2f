"""State estimation: the whole field, and a model's parameters, from a few noisy sensors."""
