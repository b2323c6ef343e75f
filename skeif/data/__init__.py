"""From the user's table to a checked `Sample`."""

from skeif.data.sample import Role, Sample
from skeif.data.variables import Variable

__all__ = ["Role", "Sample", "Variable"]
