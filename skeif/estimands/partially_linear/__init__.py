"""Slopes of one residual on another, and effects that an instrument identifies."""
