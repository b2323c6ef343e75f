"""Effects on a censored time to an event."""
