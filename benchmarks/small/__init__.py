"""Intervals that rest on few events, few treated clusters or few rows."""
