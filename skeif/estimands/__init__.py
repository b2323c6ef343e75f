"""One folder per family: its reading of the table, nuisances, formula, warnings and words."""
