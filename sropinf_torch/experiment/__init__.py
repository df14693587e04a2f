"""What the commands are made of. Scores, advice and the run folder serve them all."""
