"""Difference in differences: agreement with R, coverage and speed."""
