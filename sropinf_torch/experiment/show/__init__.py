"""What a run shows: the screen, figures and TensorBoard."""
