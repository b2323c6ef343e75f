"""Whom to treat: honest intervals, good rules, and their speed."""
