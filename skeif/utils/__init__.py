"""The ground floor: array types, containers, thread limits and solvers."""
