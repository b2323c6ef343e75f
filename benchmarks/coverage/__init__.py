"""How often the 95% intervals of every estimand and method cover, with default learners."""
