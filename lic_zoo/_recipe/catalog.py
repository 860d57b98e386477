"""Finds the installed recipes, entropy models and schedules, and reads YAML files safely.

A file is read into plain data that cannot run code, and that is limited in size and depth.
"""

import functools
import importlib.util
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from lic_zoo._registry.discovery import entry_points
from lic_zoo._registry.registry import CORE
from lic_zoo._utils.files import PathLike, read_file
from lic_zoo._utils.text import suggest
from lic_zoo.errors import LicWarning, RecipeError

MAX_BYTES = 64 * 1024
MAX_DEPTH = 16
MAX_VALUES = 4096
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"

Tree = dict[str, Any]
"""The fields of a YAML file, or of several that have been merged, before validation."""


class Mapping(dict[Any, Any]):
    """A dict that also records the line number of each key."""

    lines: dict[Any, int]


class _Loader(yaml.composer.Composer, yaml.CSafeLoader):
    """libyaml's parser with PyYAML's Python composer, since deep nesting crashes the C one."""

    text_keys = False

    def __init__(self, raw: bytes) -> None:
        yaml.CSafeLoader.__init__(self, raw)
        yaml.composer.Composer.__init__(self)

    def mapping(self, node: yaml.MappingNode) -> Mapping:
        result = Mapping()
        result.lines = {}
        merged: dict[Any, Any] = {}
        for key_node, value_node in node.value:
            value = self.construct_object(value_node, deep=True)
            if key_node.tag == "tag:yaml.org,2002:merge":
                for source in value if isinstance(value, list) else [value]:
                    merged = {**source, **merged}
                continue
            as_typed = self.text_keys and isinstance(key_node, yaml.ScalarNode)
            key = key_node.value if as_typed else self.construct_object(key_node, deep=True)
            if key in result:
                problem = f"'{key}' is given twice, first on line {result.lines[key]}"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key_node.start_mark)
            result[key], result.lines[key] = value, key_node.start_mark.line + 1
        result.update({key: value for key, value in merged.items() if key not in result})
        return result


_Loader.add_constructor("tag:yaml.org,2002:map", _Loader.mapping)
# YAML 1.1 reads 1e-4 as text, because it has no decimal point.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


class _TextKeyLoader(_Loader):
    """A loader that keeps keys such as `no`, `1e-3` and `007` as text, exactly as typed."""

    text_keys = True


def check_plain(data: Any, source: str) -> None:
    """Raise unless `data` has only plain types and is within the limits on size and depth.

    A YAML alias counts once for every use, so nested aliases cannot expand without bound.
    """
    pending = [(data, 1)]
    for _ in range(MAX_VALUES):
        if not pending:
            return
        value, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise RecipeError(f"{source}: {_TOO_DEEP}.")
        if isinstance(value, dict):
            pending += [(item, depth + 1) for pair in value.items() for item in pair]
        elif isinstance(value, list | tuple):
            pending += [(item, depth + 1) for item in value]
        elif not isinstance(value, str | int | float | None):
            raise RecipeError(f"{source}: a {type(value).__name__} cannot be part of a recipe.")
        elif isinstance(value, int) and value.bit_length() > 63:
            raise RecipeError(f"{source}: a number is too large.")
    raise RecipeError(f"{source}: more than the limit of {MAX_VALUES} values.")


def parse_yaml(raw: bytes, source: str, text_keys: bool = False) -> Any:
    """Return the plain data in a YAML document."""
    if len(raw) > MAX_BYTES:
        raise RecipeError(f"{source}: larger than the limit of {MAX_BYTES // 1024} KiB.")
    try:
        data = yaml.load(raw, _TextKeyLoader if text_keys else _Loader)
    except yaml.reader.ReaderError as cause:
        line = raw.count(b"\n", 0, cause.position) + 1
        raise RecipeError(
            f"{source}, line {line}: not UTF-8 text, or it has a control character. Save it as "
            "UTF-8."
        ) from None
    except yaml.MarkedYAMLError as cause:
        line = cause.problem_mark.line + 1 if cause.problem_mark else 1
        tab = b"".join(raw.splitlines()[line - 1 : line]).lstrip(b" ").startswith(b"\t")
        problem = "YAML does not allow a tab here. Use spaces" if tab else cause.problem
        raise RecipeError(f"{source}, line {line}: {problem}.") from None
    except RecursionError:
        raise RecipeError(f"{source}: {_TOO_DEEP}.") from None
    except Exception as cause:  # PyYAML raises various built-in errors for unusual tags.
        raise RecipeError(f"{source}: not valid YAML: {cause}") from None
    check_plain(data, source)
    return data


def read_yaml(path: PathLike, text_keys: bool = False) -> dict[str, Any]:
    """Return the mapping in a YAML file."""
    data = parse_yaml(read_file(path, RecipeError, MAX_BYTES + 1), str(path), text_keys)
    if not isinstance(data, dict):
        raise RecipeError(f"{path}: expected a mapping of fields, such as 'extends: lite'.")
    return data


def as_yaml(data: Any) -> str:
    return yaml.safe_dump(
        data, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    ).strip()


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
