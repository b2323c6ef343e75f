"""A small tree that says whom to treat."""
