"""How a fitted estimand shows itself in a notebook."""


class NotebookDisplay:
    """Puts the result above scikit-learn's diagram of the estimator."""
