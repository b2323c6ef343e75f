"""A small tree that says whom to treat."""

from skeif.learners.policy_tree.estimator import PolicyTree

__all__ = ["PolicyTree"]
