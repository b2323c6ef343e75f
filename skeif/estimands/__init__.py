"""One file per family of estimands: what to learn, and the formula."""
