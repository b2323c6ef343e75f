"""Effects of a continuous treatment."""
