"""How a fitted estimand shows itself in a notebook."""

from collections.abc import Callable
from typing import Any

from sklearn.utils import estimator_html_repr

from skeif.inference import display


class NotebookDisplay:
    """Puts the result above scikit-learn's diagram of the estimator."""

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = {"text/plain": repr(self)}
        if display.wants_html():
            bundle["text/html"] = self._notebook_html()
        return bundle

    @property
    def _repr_html_(self) -> Callable[[], str]:
        # A property, as in scikit-learn, so that hasattr follows the setting.
        if not display.wants_html():
            raise AttributeError("_repr_html_ needs sklearn.set_config(display='diagram').")
        return self._notebook_html

    def _notebook_html(self: Any) -> str:
        diagram: str = estimator_html_repr(self)
        if "result_" not in vars(self):
            return diagram
        summary, single = self.result_.summary(), self.result_.labels is None
        result = display.fit_html(self._caption, summary, single, self.losses_)
        return f'{result}<div class="tex2jax_ignore mathjax_ignore">{diagram}</div>'
