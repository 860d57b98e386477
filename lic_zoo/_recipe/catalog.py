"""Finding the installed YAML files: recipes, entropy models and schedules."""

import functools
import importlib.util
import warnings
from pathlib import Path
from typing import NamedTuple

from lic_zoo._recipe.yaml_text import read_yaml
from lic_zoo._registry.discovery import entry_points
from lic_zoo._registry.registry import CORE
from lic_zoo._utils.text import suggest
from lic_zoo.errors import LicWarning, RecipeError

_FOLDERS = {"recipe": "", "entropy model": "entropy_models", "schedule": "schedules"}
_SUFFIXES = (".yaml", ".yml")
_ENCODER_FIELDS = {"extends", "description", "refiners"}


class Document(NamedTuple):
    """An installed YAML file, with its name and the package that provides it."""

    name: str
    provider: str
    path: Path


def _package_folder(target: str) -> Path:
    """Find a package's folder without importing it, since an import may be slow or may fail."""
    top, *inner = target.partition(":")[0].strip().split(".")
    spec = importlib.util.find_spec(top)
    for location in (spec and spec.submodule_search_locations) or []:
        if (folder := Path(location, *inner)).is_dir():
            return folder
    raise ImportError(f"there is no package '{target}'")


@functools.cache
def _roots() -> tuple[tuple[str, Path], ...]:
    """Return each package that provides recipes, with its folder. lic_zoo comes first."""
    package = Path(__file__).parents[1]
    in_wheel, in_checkout = package / "recipes", package.parent / "recipes"
    roots = [(CORE, in_wheel if in_wheel.is_dir() else in_checkout)]
    for point in entry_points():
        if point.group == "recipes":
            try:
                roots.append((point.provider, _package_folder(point.target)))
            except (ImportError, ValueError) as cause:
                message = f"The recipes of {point.provider} are left out: {cause}."
                warnings.warn(message, LicWarning, stacklevel=2)
    return tuple(roots)


def documents(section: str) -> list[Document]:
    """Return the installed files of a section: "recipe", "entropy model" or "schedule"."""
    return sorted(
        Document(path.stem.lower(), provider, path)
        for provider, root in _roots()
        for path in (root / _FOLDERS[section]).glob("*")
        if path.suffix in _SUFFIXES
    )


def list_recipes() -> list[str]:
    """Return the sorted names of the installed recipes, including those of plugins."""
    return sorted({document.name for document in documents("recipe")})


def is_path(reference: str) -> bool:
    return reference.lower().endswith(_SUFFIXES) or "/" in reference or "\\" in reference


def locate(section: str, reference: str, folder: Path) -> Path:
    """Return the file for a case-insensitive name, or for a path relative to `folder`."""
    if is_path(reference):
        return folder / reference
    known = documents(section)
    matches = [document for document in known if document.name == reference.strip().lower()]
    if not matches:
        hint = suggest(reference, {document.name for document in known})
        raise RecipeError(f"Unknown {section} '{reference}'. {hint}")
    if len(matches) > 1:
        raise RecipeError(
            f"The {section} '{reference}' is provided by both {matches[0].provider} and "
            f"{matches[1].provider}. Rename one of them, or uninstall it."
        )
    return matches[0].path


def weights_owner(recipe: str) -> str:
    """Return the name of the recipe whose pretrained weights `recipe` uses.

    A recipe that extends another and changes only the refiners shares the other's weights. For
    example, `mlicv2-small+` uses the weights of `mlicv2-small`.
    """
    paths = {document.name: document.path for document in documents("recipe")}
    name = recipe.strip().lower()
    while name in paths:
        try:
            fields = read_yaml(paths.pop(name))
        except RecipeError:
            break
        if not isinstance(fields.get("extends"), str) or not fields.keys() <= _ENCODER_FIELDS:
            break
        name = fields["extends"].strip().lower()
    return name
