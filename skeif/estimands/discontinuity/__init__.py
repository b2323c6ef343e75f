"""The effect at a cutoff that decides who is treated."""
