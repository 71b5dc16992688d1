"""This module judges whether a name or a label speaks of an event or of censoring."""

import re
from typing import NamedTuple

# The bare "cens" is left out, because in many of R's data sets it marks the event.
_CENSORING_WORDS = re.compile(
    r"\w*cnsr\w*|(is|r|right|os|pfs|dfs|efs)?([cz]ensor\w*|censur\w*|zensiert)|(is|r|right)cens"
    r"|(is)?alive|living|survived|survivor|ongoing|lost|ltfu"
)
_EVENT_WORDS = re.compile(r"events?|died|dead|death|failed|failure|occurred|observed|uncensored")
# The first of these deny the next word alone, and the others deny all the words that follow.
_NEGATING_PREFIXES = frozenset({"non", "un"})
_NEGATIONS = frozenset({"no", "not", "never", "without"})
# These rewritings, in this order, bring a name into a form that can be read word by word.
_PLAINER_FORMS = (
    # A negation may be joined to its word, as in "noevent" and "eventfree".
    (rf"\b(no|not|non)(?=({_EVENT_WORDS.pattern})\b)", r"\1 "),
    (r"\bfree (of|from)\b", "without"),
    (r"\b([a-z]+) ?free\b", r"non \1"),
    # To be discharged alive or born alive is an event, and not a state that lasts.
    (r"\b([a-z]+ed|born) alive\b", r"\1"),
    # A name such as "death1_censor0" spells out its coding, and what 0 means is not what it flags.
    (r"\b([a-z]+) 1 [a-z]+ 0\b", r"\1"),
    (r"\b[a-z]+ 0 ([a-z]+) 1\b", r"\1"),
)


class _Words(NamedTuple):
    """The words of a name are either affirmed, or denied by a negation."""

    affirmed: list[str]
    denied: list[str]


def says_censored(text: str) -> bool:
    """Say whether a name or a label means that the event has not happened.

    It does if it affirms a word for censoring, as CNSR and "alive without relapse" do, or if it
    denies the event, as "no event" does. A name that offers both, as "dead or alive", does not.
    """
    words = _read_words(text)
    affirms_event = _has_any(_EVENT_WORDS, words.affirmed)
    if affirms_event and "or" in words.affirmed:
        return False
    denies_event = _has_any(_EVENT_WORDS, words.denied) and not affirms_event
    return denies_event or _has_any(_CENSORING_WORDS, words.affirmed)


def says_event(text: str) -> bool:
    """Say whether a name means that the event has happened.

    It does if it affirms a word for the event, and none for censoring. So "died" does, but
    "event_free" and "death_censored" do not.
    """
    affirmed = _read_words(text).affirmed
    return _has_any(_EVENT_WORDS, affirmed) and not _has_any(_CENSORING_WORDS, affirmed)


def _has_any(vocabulary: re.Pattern[str], words: list[str]) -> bool:
    """Say whether any of the words belongs to the vocabulary."""
    return any(map(vocabulary.fullmatch, words))


def _read_words(text: str) -> _Words:
    """Split a name into words, at punctuation, digits and inner capitals, and apply negations."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    phrase = " ".join(re.findall(r"[a-z]+|\d+", spaced.lower()))
    for pattern, plainer in _PLAINER_FORMS:
        phrase = re.sub(pattern, plainer, phrase)
    words = _Words(affirmed=[], denied=[])
    follows_negation = False
    follows_prefix = False
    for word in phrase.split():
        if follows_negation or follows_prefix:
            words.denied.append(word)
        else:
            words.affirmed.append(word)
        follows_negation = follows_negation or word in _NEGATIONS
        follows_prefix = word in _NEGATING_PREFIXES
    return words
