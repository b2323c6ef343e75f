"""What warns of the user's data or of a fit, one kind to a file."""
