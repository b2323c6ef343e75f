"""Every estimand on data as people meet them: coverage, and the effect of the seed."""
