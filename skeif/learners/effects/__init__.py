"""The default `effect_model`: several estimates of the effect at each x, and their error."""
