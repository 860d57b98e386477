"""Pieces of messages, and users' text in a form that is safe to show."""

import difflib
import re
from collections.abc import Iterable, Sequence

# Controls, line separators, changes of writing direction, surrogates, and what XML forbids.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    """Return text on one line, with control characters and undecodable bytes as escapes."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1].replace("udc", "x"), text)


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that names the nearest valid name, if one is near, and then all of them."""
    names = sorted(valid)
    if not names:
        return "There are none to choose from."
    nearest = difflib.get_close_matches(name.lower()[:100], names, n=1, cutoff=0.5)
    guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{guess}Choose from: {', '.join(names)}."


def some(items: Sequence[str], limit: int = 8) -> str:
    """Join the first few items, and count the rest."""
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest
