"""Coverage and speed of `StrategyMean`."""
