"""The phrases and assumptions that questions are made of, in the names of the user's columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from skeif.data import Sample
from skeif.inference.description import EVERYONE, Question
from skeif.inference.display import label_text, listed

AIPW = "the augmented inverse probability weighted (AIPW) estimator"
CONTRASTS = {
    "difference": "difference in",
    "ratio": "ratio of",
    "lift": "lift in",
    "odds_ratio": "odds ratio of",
}


@dataclass(frozen=True)
class Words:
    """What `question` gets: the sample, and the labels of the result (None for one number)."""

    sample: Sample
    labels: Sequence[Any] | None

    def name(self, role: str) -> str:
        """A role's column, or its columns."""
        return listed([str(each.name) for each in self.sample.variables[role]], 6)

    @property
    def y(self) -> str:
        return str(self.sample.outcome.name)

    @property
    def treatment(self) -> str:
        return self.name("treatment")

    @property
    def event(self) -> str | None:
        """What a binary outcome counts: "died = yes"."""
        if "denominator" in self.sample:
            return None
        if levels := self.sample.outcome.levels:
            return f"{self.y} = {label_text(levels[1])}"
        return f"{self.y} = 1" if self.sample.bounds == (0, 1) else None

    @property
    def mean(self) -> str:
        """The outcome's mean: "mean weight", or "probability of died = yes"."""
        if "denominator" in self.sample:
            return f"ratio of {self.y} to {self.name('denominator')}"
        return f"probability of {self.event}" if self.event else f"mean {self.y}"

    def arm(self, level: Any, role: str = "treatment") -> str:
        return f"{self.name(role)} = {label_text(level)}"

    @property
    def reference(self) -> str:
        treatment = self.sample["treatment"]
        return self.arm(treatment.levels[treatment.reference])

    @property
    def others(self) -> list[Any]:
        """The treatment's levels besides the reference."""
        treatment = self.sample["treatment"]
        return [treatment.levels[code] for code in treatment.others]

    def versus(self, level: Any = None) -> str:
        """ "drug = a rather than drug = none", for one level or for all."""
        levels = self.others if level is None else [level]
        named = " or ".join(map(label_text, levels)) if len(levels) < 5 else "another level"
        return f"{self.treatment} = {named} rather than {self.reference}"

    def points(self, parameter: Any) -> Sequence[Any]:
        """The points of a result that is labelled by them, or else the single one."""
        return [parameter] if self.labels is None else self.labels

    def levels_and_points(self, parameter: Any = None) -> list[tuple[Any, Any]]:
        """For each contrast, the level that is compared with the reference, and its point."""
        if len(self.others) == 1:
            return [(self.others[0], point) for point in self.points(parameter)]
        return [
            each if isinstance(each, tuple) else (each, parameter) for each in self.labels or ()
        ]

    def by_level_and(self, points: str) -> tuple[str, ...]:
        """The name of the labels of such a result."""
        several = len(self.others) > 1
        paired = not several or isinstance((self.labels or [0])[0], tuple)
        return (self.treatment,) * several + (points,) * paired

    def population(self, estimand: Any, whom: str = "") -> str:
        """Whom an estimand of arms averages over: `whom`, or else everyone."""
        if getattr(estimand, "fixed_covariates", False):
            whom = f"{whom}, among these rows" if whom else "these rows, and no wider population"
        if "fixed_effects" in self.sample and self.sample.propensity is None:
            return f"{whom or 'everyone'}, in the groups of {self.name('fixed_effects')} with every arm"
        return whom or EVERYONE

    # Assumptions. Each is worded as a requirement, since no data can show that it is met.

    def unconfounded(self, outcome: str = "") -> dict[str, str]:
        outcome, treatment = outcome or self.y, self.treatment
        if "treatment" in self.sample.probabilities:
            return {
                "Random assignment": f"Each row's {treatment} must have been drawn at random, with "
                "the probabilities that were given to the fit."
            }
        held = ["the covariates"] * (self.sample.X is not None and self.sample.X.shape[1] > 0)
        if "fixed_effects" in self.sample:
            held.append(f"the fixed effects of {self.name('fixed_effects')}")
        if not held:
            return {
                "No confounding": f"Nothing was adjusted for, so {treatment} and {outcome} must have "
                "no common cause, as in a randomised experiment."
            }
        return {
            "No hidden confounding": f"Every common cause of {treatment} and {outcome} must be "
            f"captured by {' and '.join(held)}.",
            "No adjustment for consequences": f"No covariate may be affected by {treatment}.",
        }

    def well_defined(self) -> dict[str, str]:
        return {
            "Consistency and no interference": f"Each value of {self.treatment} must stand for one "
            "well-defined treatment, and one unit's treatment must not affect another's outcome."
        }

    def ignorable(
        self, estimand: Any, overlap: str | None = "", outcome: str = ""
    ) -> dict[str, str]:
        """The assumptions of adjusting for covariates. `overlap` is None where none is needed."""
        found = self.unconfounded(outcome)
        if overlap is not None:
            found["Overlap (positivity)"] = overlap or (
                f"Rows of every kind must have had some probability of each level of {self.treatment}."
            )
        if (
            getattr(estimand, "missing", None) == "adjust"
            and not self.sample.outcome.observed.all()
        ):
            found["Missing at random"] = (
                f"Given {self.treatment} and the covariates, whether {self.y} is missing must not "
                "depend on its value."
            )
        return found | self.well_defined()


def unknown_question(estimand: Any, words: Words) -> Question:
    """What can be said of a class that does not word its own question."""
    first, *rest = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(estimand).__name__).split()
    title = " ".join([first, *(word if word.isupper() else word.lower() for word in rest)])
    name = title if first.isupper() else title[0].lower() + title[1:]
    entries = [f"The {name} for {label_text(label)}" for label in words.labels or ()]
    return Question(title, f"What is the {name}, for {words.y}?", name, entries or [f"The {name}"])
