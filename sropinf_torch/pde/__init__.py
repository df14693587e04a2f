"""Full-order models: a PDE gives its linear and nonlinear parts and gets the stepper."""
