"""The field's own shift-equivariant equation: its terms, its forecasts, and how it is learned."""
