"""The command orbits: its flags, its work and its figures."""
