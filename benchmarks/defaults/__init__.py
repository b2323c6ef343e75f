"""Do intervals cover with the default learners? Run `python -m benchmarks.defaults`."""
