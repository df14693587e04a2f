"""What the commands are made of: config, run folders, metrics, logging and figures."""
