"""Builds the model that is to be checked, and runs the rules on it."""

import contextlib
import copy
import traceback
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lic_zoo._checkpoints.loading import Overrides
from lic_zoo._model.build import build_untrained
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate
from lic_zoo._recipe.catalog import is_path, list_recipes
from lic_zoo._recipe.compose import RecipeSource
from lic_zoo._recipe.schema import resolve
from lic_zoo._registry import registry
from lic_zoo._utils.text import suggest
from lic_zoo.errors import ComponentError, UsageError
from lic_zoo.interfaces import SerialContext
from lic_zoo.testing import _kind_rules as kind_rules
from lic_zoo.testing import _model_rules as model_rules
from lic_zoo.testing._kind_rules import RuleViolation, images_for

_MODEL_RULES: dict[str, Callable[[Model], None]] = {
    rule.__name__: rule
    for rule in (
        *(kind_rules.masks, kind_rules.tables, kind_rules.quantizer, kind_rules.metric),
        *(model_rules.shapes, model_rules.batch, model_rules.state, model_rules.gradients),
        *(model_rules.effect, model_rules.causality, model_rules.halo),
        *(model_rules.saving, model_rules.round_trip, kind_rules.image_sections),
        kind_rules.losses,
    )
}
RULES: tuple[str, ...] = (*_MODEL_RULES, "importing")
"""The names of the rules, in the order in which they are checked."""

_HOST_RECIPE = {
    "transform": {"type": "lapped", "latent_channels": 40, "channels": 8, "fine_channels": 4},
    "entropy_model": {
        "hyperprior": {"type": "magnitude", "channels": 4, "hidden": 8, "features": 16},
        "slices": [1, 2, 2],
        "checkerboard": True,
        "contexts": {"tested": "checkerboard"},
        "parameters": {"type": "pointwise", "hidden": [16]},
    },
    "lmbda": [0.002, 0.05],
}
"""A small recipe with uneven slices, into which a single component is placed for checking."""

_RECIPE_PATHS = {
    "transform": "transform",
    "context": "entropy_model.contexts.tested",
    "metric": "metric",
    "loss": "losses.tested",
}


def _component(subject: RecipeSource) -> tuple[str, str] | None:
    """Return the kind and name of the component that `subject` names, or None for a recipe."""
    if not isinstance(subject, str) or is_path(subject):
        return None
    kind, _, name = subject.lower().rpartition(":")
    if kind == "recipe" or (not kind and name in list_recipes()):
        return None
    kinds = [kind] if kind else [k for k in registry.KINDS if name in registry.list_components(k)]
    if not kinds:
        known = {*list_recipes(), *(entry.name for entry in registry.entries())}
        raise ComponentError(f"There is no recipe or component '{subject}'. {suggest(name, known)}")
    if len(kinds) > 1:
        raise ComponentError(
            f"'{name}' is ambiguous. Write {' or '.join(f'{k}:{name}' for k in kinds)}."
        )
    registry.find(kinds[0], name)
    return kinds[0], name


def _overrides_for(kind: str, name: str) -> Overrides:
    """Return the overrides that put a component into the host recipe."""
    if kind == "importer":
        return []
    if kind == "order":  # The host's context needs two passes, but `recurrent` takes any order.
        context = {"type": "recurrent", "channels": 8}
        return [("entropy_model.order", name), (_RECIPE_PATHS["context"], context)]
    if kind == "context" and issubclass(registry.get_component(kind, name), SerialContext):
        return [("entropy_model.order", "wavefront"), (_RECIPE_PATHS[kind], name)]
    if kind == "refiner":
        return [("refiners", [name])]
    return [(_RECIPE_PATHS.get(kind, f"entropy_model.{kind}"), name)]


def _amplify(module: nn.Module, output: Callable[[], Tensor]) -> None:
    """Scale up a module's weights until `output()` has a standard deviation of at least 1."""
    for _ in range(40):
        if not output().std() < 1:
            return
        for parameter in module.parameters():
            parameter.mul_(1.15 if parameter.ndim > 1 else 1)


@torch.no_grad()
def enliven(model: Model) -> Model:
    """Perturb and amplify an untrained model's weights, so that its symbols are not all zero.

    Zero-initialized layers and near-zero latents would hide most bugs from the rules.
    """
    for parameter in model.parameters():
        fan_in = parameter[0].numel() if parameter.ndim > 1 else 1
        parameter.add_(torch.randn_like(parameter), alpha=0.05 / max(fan_in, 4) ** 0.5)
    x = model.geometry.pad(images_for(model, 1, 128, 128))
    rate = torch.zeros(1)
    entropy = model.eval().entropy_model
    _amplify(model.g_a, lambda: model.analyze(x, rate))
    y = model.analyze(x, rate)
    entropy.spread.train().observe(y, rate)
    entropy.spread.eval()
    if entropy.hyperprior:
        _amplify(entropy.hyperprior, lambda: model.to_latents(y, rate).z)
    if entropy.head:  # Otherwise all scales stay at the minimum, and every element is skipped.
        latents = model.to_latents(y, rate)
        _amplify(entropy.head, lambda: model.quantize(latents, rate, Estimate)[1].scales())
    model.load_state_dict(model.state_dict())  # The model no longer counts as untrained.
    return model


class Subject:
    """The model to check: a recipe, or one component in a small recipe, with synthetic weights."""

    def __init__(self, subject: RecipeSource, overrides: Overrides) -> None:
        self._component = _component(subject)
        if self._component:
            recipe = resolve(_HOST_RECIPE, [*_overrides_for(*self._component), *overrides])
        elif isinstance(subject, str) and subject.lower().startswith("recipe:"):
            recipe = resolve(subject.partition(":")[2], overrides)
        else:
            recipe = resolve(subject, overrides)
        recipe.lmbda = recipe.lmbda or 0.01
        self._name = "The recipe" if isinstance(subject, Mapping) else str(subject)
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self._model = build_untrained(recipe)
            with contextlib.suppress(Exception):  # The rules will meet the error, and report it.
                # Work on a copy, so that the rules get a model that has never been called.
                self._model.load_state_dict(enliven(copy.deepcopy(self._model)).state_dict())
            self._model.eval()

    def check(self, rule: str) -> None:
        if rule not in RULES:
            raise UsageError(f"Unknown rule '{rule}'. {suggest(rule, RULES)}")
        try:
            with torch.random.fork_rng([]):
                torch.manual_seed(1)
                if rule in _MODEL_RULES:
                    _MODEL_RULES[rule](copy.deepcopy(self._model))
                elif self._component and self._component[0] == "importer":
                    kind_rules.importer(self._component[1])
        except RuleViolation as fault:
            raise ComponentError(f"{rule}: {self._name}: {fault}") from None
        except Exception as cause:  # Any exception in a component also fails the rule.
            raise ComponentError(f"{rule}: {self._name} raised {_describe(cause)}") from cause


def _describe(error: Exception) -> str:
    """Describe an error, with its innermost source line outside lic_zoo and PyTorch."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("lic_zoo", "torch"):
            place = f" at {frame.f_code.co_filename}, line {line}"
    return f"{type(error).__name__}{place}: {error}"


def check(
    subject: RecipeSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    rules: Iterable[str] = RULES,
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
    prepared = Subject(subject, list((overrides or {}).items()))
    for rule in rules:
        prepared.check(rule)
