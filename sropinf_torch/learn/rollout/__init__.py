"""Training on forecasts. `learn.refine` is the way in."""
