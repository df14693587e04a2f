"""From full fields to a few coordinates per snapshot. Nothing above this folder reads a field."""
