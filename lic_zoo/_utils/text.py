"""Helpers for error messages, and escaping of users' text for display."""

import difflib
import re
from collections.abc import Iterable, Sequence

# Control characters, line separators, direction overrides, surrogates and characters that XML
# forbids.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    """Return the text on one line, with control characters and undecodable bytes escaped."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1].replace("udc", "x"), text)


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a hint with the closest valid name, if there is one, and a list of all valid names."""
    names = sorted(valid)
    if not names:
        return "There are none to choose from."
    nearest = difflib.get_close_matches(name.lower()[:100], names, n=1, cutoff=0.5)
    guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{guess}Choose from: {', '.join(names)}."


def some(items: Sequence[str], limit: int = 8) -> str:
    """Join up to `limit` items with commas, and add "and N more" for the rest."""
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest
