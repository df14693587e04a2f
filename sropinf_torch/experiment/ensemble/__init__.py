"""Running a saved model on many members: what the commands predict and evaluate are made of."""
