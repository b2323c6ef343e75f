"""A/B tests, beside CUPED and tea-tasting."""
