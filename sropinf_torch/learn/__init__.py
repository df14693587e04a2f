"""Ways to get a model: regression, Galerkin, re-projection, selection and rollout training."""
