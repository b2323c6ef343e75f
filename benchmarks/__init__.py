"""Simulations and timings too long for the tests."""
