"""The ground floor: array types, thread limits and solvers."""
