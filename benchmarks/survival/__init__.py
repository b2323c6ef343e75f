"""Coverage, error and speed of the estimands of a time to an event."""
