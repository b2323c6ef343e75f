"""Quantile effects beside DoubleML, and conditional effects beside EconML, on the same draws."""
