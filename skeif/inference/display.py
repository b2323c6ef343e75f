"""Say what a table of results is about: the estimand, the reference level and the event."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Caption:
    """`treatment` is (its name, the reference); `event` is (the outcome's name, its level)."""

    estimand: str
    treatment: tuple[str, Any] | None
    event: tuple[str, Any] | None

    def facts(self) -> dict[str, str]:
        facts = {}
        if self.treatment:
            facts["reference"] = f"{self.treatment[0]} = {self.treatment[1]}"
        if self.event:
            facts["event"] = f"{self.event[0]} = {self.event[1]}"
        return facts

    def over(self, summary: pd.DataFrame, single: bool) -> pd.DataFrame:
        """`summary` with the facts as the name of its index, where printing shows them."""
        if single:
            summary.index = pd.Index([self.estimand])
        summary.index.name = (
            "; ".join(f"{key}: {text}" for key, text in self.facts().items()) or None
        )
        return summary
