"""Configs and flags, checked before PyTorch loads."""
