"""`lic-zoo new-plugin` and `lic-zoo check`."""

import importlib.util
import keyword
import re
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from lic_zoo._cli.common import Assignments, Force, overrides
from lic_zoo._registry import registry
from lic_zoo._utils.files import refuse_existing, write_file
from lic_zoo.errors import ComponentError, UsageError

_TEMPLATES = Path(__file__).with_name("templates")
_YAML_WORDS = ("null", "true", "false", "yes", "no", "on", "off")

_RECIPE_SNIPPETS = {
    "transform": "transform: $name",
    "hyperprior": "entropy_model:\n  hyperprior: $name",
    "prior": "entropy_model:\n  prior: $name",
    "order": "entropy_model:\n  order: $name",
    "embedding": "entropy_model:\n  extends: mlic-small\n  embedding: $name",
    "context": "entropy_model:\n  contexts:\n    $package: $name",
    "wrapper": "entropy_model:\n  wrapper: $name",
    "parameters": "entropy_model:\n  parameters: $name",
    "distribution": "entropy_model:\n  distribution: $name",
    "quantizer": "entropy_model:\n  quantizer: $name",
    "residual": "entropy_model:\n  residual: $name",
    "skip": "entropy_model:\n  skip: $name",
    "metric": "metric: $name",
    "loss": "losses:\n  $package: $name",
    "refiner": "refiners: [$name]",
    "image-refiner": "refiners: [$name]",
    "importer": "# The recipe that imported checkpoints are loaded into.",
}


def new_plugin(
    name: Annotated[
        str,
        typer.Argument(
            help="The name of the new folder, package, component and recipe. It may contain a-z, "
            "0-9, - and _."
        ),
    ],
    kind: Annotated[
        str, typer.Option(help=f"The kind of component: {', '.join(_RECIPE_SNIPPETS)}.")
    ] = "context",
    force: Force = False,
) -> None:
    """Create a plugin package from a template.

    This writes an installable package to ./NAME, with a working component, a recipe and a test.
    """
    from lic_zoo._recipe.catalog import list_recipes

    package = name.replace("-", "_")
    source, kind = kind, "refiner" if kind == "image-refiner" else kind
    taken = registry.list_components(kind) + list_recipes()
    special = keyword.iskeyword(package) or name in _YAML_WORDS
    if not re.fullmatch(r"[a-z]([a-z0-9_-]{0,50}[a-z0-9])?", name) or special:
        raise UsageError(
            f"'{name}' cannot name a plugin. Use a-z, 0-9, - and _, start with a letter, and avoid "
            "the reserved words of Python and YAML."
        )
    spec = importlib.util.find_spec(package)
    if not force and (name in taken or (spec and spec.origin)):
        raise UsageError(f"The name '{name}' is taken by an installed recipe, {kind} or package.")
    cls = package.title().replace("_", "") + kind.title()
    words = {"name": name, "package": package, "kind": kind, "cls": cls}
    words["use"] = Template(_RECIPE_SNIPPETS[kind]).substitute(words)
    templates = {
        "pyproject.toml": "pyproject",
        "README.md": "readme",
        f"src/{package}/__init__.py": source,
        f"src/{package}/recipes/{name}.yaml": "recipe",
        f"tests/test_{package}.py": "test",
    }
    for file in templates:
        refuse_existing(Path(name, file), force)
    for file, template in templates.items():
        text = (_TEMPLATES / f"{template}.txt").read_text(encoding="utf-8")
        write_file(Path(name, file), Template(text).substitute(words).encode())
    print(f"Wrote {name}/. The {kind} is in {name}/src/{package}/__init__.py. Next:")
    print(f"  pip install -e ./{name}\n  lic-zoo check {name}")


def check(
    name: Annotated[
        str,
        typer.Argument(
            help="The name of a recipe or a component, or a YAML file. If two kinds have a "
            "component of this name, write KIND:NAME, as in context:window_attention."
        ),
    ],
    assignments: Assignments = None,
) -> None:
    """Test a recipe or a component against its contract.

    This prints the result of each rule, and exits with status 1 if any rule fails.
    """
    from lic_zoo.testing._subject import RULES, Subject

    subject = Subject(name, overrides(assignments))
    failed = False
    for rule in RULES:
        try:
            subject.check(rule)
            print(f"ok      {rule}")
        except ComponentError as error:
            print(f"FAILED  {error}")
            failed = True
    if failed:
        raise typer.Exit(1)
