"""What all kinds of model share: their interface, their inputs, their forecasts and their reports."""
