"""One page of HTML that explains a fit to a reader who was not there."""

from skeif.diagnostics.reporting.page import Report, report

__all__ = ["Report", "report"]
