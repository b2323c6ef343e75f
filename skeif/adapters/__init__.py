"""Other libraries' learners: what they are made of, and what their `fit` expects."""
