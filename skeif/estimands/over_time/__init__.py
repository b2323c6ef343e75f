"""Effects in data that follow units or groups through several periods."""
