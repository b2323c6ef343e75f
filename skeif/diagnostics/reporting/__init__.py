"""One page of HTML that explains a fit to a reader who was not there."""
