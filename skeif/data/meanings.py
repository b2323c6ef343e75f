"""What a level's text says: a missing value, a number, a misspelling, the baseline, or no answer."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

# What .astype(str), a database or a spreadsheet writes for a missing value. "NA" may be a region.
MISSING_WORDS = frozenset({"", "nan", "<na>", "nat", "null", "n/a", "#n/a", ".", "?"})
INVISIBLE = re.compile(r"[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
NEGATIVE_WORDS = frozenset({"no", "false"})
POSITIVE_WORDS = frozenset({"yes", "true"})
BASELINE_WORDS = NEGATIVE_WORDS | {
    *("0", "control", "ctrl", "placebo", "sham", "vehicle", "baseline", "reference", "comparison"),
    *("none", "never", "off", "untreated", "not treated", "no treatment", "unexposed"),
    *("not exposed", "usual care", "standard care", "standard of care", "waitlist"),
}
# Plain only as a pair: alone, "N" may be north.
PLAIN_PAIRS = frozenset(
    {
        *(("n", "y"), ("f", "t"), ("absent", "present"), ("controls", "cases")),
        *(("nein", "ja"), ("nee", "ja"), ("nej", "ja"), ("nei", "ja"), ("non", "oui")),
        *(("não", "sim"), ("nao", "sim"), ("nie", "tak")),
    }
)
NEGATIONS = frozenset({"no", "not", "never", "without", "didn't", "doesn't", "don't"})
# "Non-smoker" lacks an exposure, but "non-white" and "unemployed" are often the exposure.
EXPOSURE = re.compile(
    r"treat|expos|smok|drink|vaccin|immuni[sz]|use|particip|enrol|eligib|offer|assign|encourag"
    r"|invit|recip|benefic|member|case|event|respon|diabet"
)
NEGATED = re.compile(r"(non ?|un|in|im|dis)(.{3,})")

# These hint at a direction, but people do code them either way.
LOWER_HINTS = frozenset(
    {
        *("alive", "living", "live", "lived", "survived", "survivor", "survival", "censored"),
        *("negative", "neg", "low", "lower", "before", "pre", "fail", "failed", "failure"),
        *("rejected", "denied", "against", "oppose", "healthy", "benign", "lost", "standard"),
        *("controls", "holdout", "waiting list", "wait list", "treatment as usual", "tau"),
    }
)
UPPER_HINTS = POSITIVE_WORDS | {
    *("dead", "died", "death", "deceased", "positive", "pos", "high", "higher", "after", "post"),
    *("treated", "treatment", "treat", "intervention", "experimental", "exposed", "active", "drug"),
    *("case", "cases", "event", "pass", "passed", "success", "accepted", "admitted", "approved"),
    *("offered", "assigned", "encouraged", "won", "winner", "relapse", "relapsed", "ever"),
}

NO_ANSWER = re.compile(
    r"((do ?n[o']?t|does ?n[o']?t|did ?n[o']?t) (know|remember|recall|answer|apply)"
    r"|refus(ed|al)|declined? to|prefer(red|s)? not|no (answer|response|data|information)"
    r"|not (applicable|ascertained|answered|asked|stated|known|reported|recorded|in universe)"
    r"|(valid|legitimate|logical) skip|inapplicable)\b.*"
    r"|(system |user )?missing( data| values?)?|unknown|declined|skipped|niu|iap|dk ?/ ?(na|rf|ref)"
    r"|\.[a-z]|n\.a\.|#(div/0!|value!|ref!|num!|null!|name\?)"
)
# The code that Stata's numlabel and SPSS put before a label. "1 vehicle" is a count.
CODE = re.compile(r"^[(\[]?[-+]?\d+([)\].:=_-]+\s*|\s+[:=-]\s*|\s+(?!vehicle))(?=[^\W\d_])")
DECORATION = re.compile(r"\s*[,;:(].*$| (group|arm|condition)$")


def as_seen(level: Any) -> str:
    """A level as a reader sees it: one kind of space, one form of each accent, nothing invisible."""
    text = str(level)
    if not text.isascii():
        text = INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    return " ".join(text.split())


def near_copies(levels: Iterable[Any]) -> list[Any]:
    """The first group of levels that differ only by case, spaces or the spelling of a number."""
    alike = defaultdict(list)
    for level in levels:
        number = numeral(level)
        text = as_seen(level).casefold().replace(" ", "")
        alike[text if number is None else number].append(level)
    return next((group for group in alike.values() if len(group) > 1), [])


def numeral(level: Any) -> int | float | None:
    """The number that a level spells, if it does."""
    if "_" in str(level):  # Python reads the label 1_2 as twelve
        return None
    for kind in (int, float):
        try:
            return kind(str(level))
        except ValueError:
            continue
    return None


def _words(level: Any) -> str:
    """A level in lower case, without the code before it."""
    text = CODE.sub("", as_seen(level).casefold()).replace("’", "'")
    return " ".join(re.sub(r"[_-](?!\d)", " ", text).split())


def head(level: Any) -> str:
    """A level's main words: "2. No, never" says no, and "Control group" says control."""
    return DECORATION.sub("", _words(level))


def is_no_answer(level: Any) -> bool:
    return isinstance(level, str) and bool(NO_ANSWER.fullmatch(_words(level)))


def is_baseline_word(level: Any) -> bool:
    bare = not CODE.match(str(level).strip())
    return bare and _words(level) in BASELINE_WORDS | {"n", "f"}


def is_yes_or_no(level: Any) -> bool:
    return head(level) in POSITIVE_WORDS | NEGATIVE_WORDS


def baseline(levels: Sequence[Any]) -> int | None:
    """The position of the one level that is plainly the baseline."""
    heads = [head(level) for level in levels]
    answers = [j for j, level in enumerate(levels) if not is_no_answer(level)]
    found = [j for j, level in enumerate(levels) if _words(level) in BASELINE_WORDS]
    found = found or [j for j in answers if heads[j] in BASELINE_WORDS]
    found = found or [
        j for j in answers if _negates(heads[j], [heads[k] for k in answers if k != j])
    ]
    return found[0] if len(found) == 1 and len(levels) > 1 else None


def _negates(text: str, others: list[str]) -> bool:
    """Whether `text` denies what all the others say, as "never smoked" does "current smoker"."""
    if len(others) == 1 and (text, others[0]) in PLAIN_PAIRS:
        return True
    words = text.split()
    denied = next((words[j + 1 :] for j, word in enumerate(words) if word in NEGATIONS), [])
    if (prefixed := NEGATED.fullmatch(text)) and EXPOSURE.match(prefixed[2]):
        denied = prefixed[2].split()
    stems = {word[:4] for word in denied if word not in ("a", "an", "the")}
    return bool(stems and others) and all(
        stems <= {word[:4] for word in other.split()} and NEGATIONS.isdisjoint(other.split())
        for other in others
    )


def likelier_baseline(levels: Sequence[Any]) -> int | None:
    """The position of a level whose words hint that it is the baseline, if the first's do not."""
    heads = [head(level) for level in levels]
    scores = [2.0 * (each in BASELINE_WORDS) for each in heads]
    if len(heads) == 2:
        for j, (own, other) in enumerate([heads, heads[::-1]]):
            prefixed = NEGATED.fullmatch(own)
            denies = bool(prefixed and prefixed[2] == other) or bool(NEGATIONS & set(own.split()))
            scores[j] += (denies or own in LOWER_HINTS) - (own in UPPER_HINTS)
    return scores.index(max(scores)) or None
