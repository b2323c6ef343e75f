"""What takes any estimand and fits it several times."""
