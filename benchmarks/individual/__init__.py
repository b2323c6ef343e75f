"""Effects for single rows: their error, their intervals, and the choice of a model."""
