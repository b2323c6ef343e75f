"""The parts that a formula is built from. Each declares what to learn, and reads it back."""
