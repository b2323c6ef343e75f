"""Effects of a treatment on a whole population."""
