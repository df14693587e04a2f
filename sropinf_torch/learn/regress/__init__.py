"""From reduced coordinates to operators."""
