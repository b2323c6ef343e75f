"""Intervals that know how the rows were sampled: surveys and two-way clusters."""
