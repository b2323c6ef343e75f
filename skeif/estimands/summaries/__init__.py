"""Summaries of a distribution, which make no causal claim."""
