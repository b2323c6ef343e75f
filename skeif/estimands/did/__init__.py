"""Difference in differences, with two periods or with staggered adoption."""
