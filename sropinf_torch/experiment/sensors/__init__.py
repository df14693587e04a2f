"""The command assimilate."""
