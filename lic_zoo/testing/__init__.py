"""The checks that `lic-zoo check` runs, for use in a plugin's own tests."""

import typing as _typing

from lic_zoo._checks import subject as _subject
from lic_zoo._recipe.compose import RecipeSource as _RecipeSource

__all__ = ["RULES", "check"]

RULES: tuple[str, ...] = _subject.RULES
"""The names of the rules, in the order in which they are checked."""


def check(
    subject: _RecipeSource,
    overrides: _typing.Mapping[str, _typing.Any] | None = None,
    *,
    rules: _typing.Iterable[str] = RULES,
) -> None:
    """Check that a component or a recipe fulfils its contract.

    Args:
        subject: A recipe, given as a name, a path or a mapping; or a component, given as `name` or
            `kind:name`. If a recipe and a component share a name, the name alone means the recipe.
            A component is checked inside a small recipe, in which a context has the label `tested`.
        overrides: Changes to the recipe, as a mapping from dotted paths to values.
        rules: The names of the rules to check. By default, all of `RULES` are checked.

    Raises:
        ComponentError: A rule failed. The message names the rule and says what to fix.
    """
    prepared = _subject.Subject(subject, list((overrides or {}).items()))
    for rule in rules:
        prepared.check(rule)
