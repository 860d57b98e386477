"""Reading YAML safely: into plain data that cannot run code and is limited in size and depth."""

import re
from typing import Any

import yaml

from lic_zoo._utils.files import PathLike, read_file
from lic_zoo.errors import RecipeError

MAX_BYTES = 64 * 1024
MAX_DEPTH = 16
MAX_VALUES = 4096


class Mapping(dict[Any, Any]):
    """A dict that also records the line number of each key."""

    lines: dict[Any, int]


class _Loader(yaml.composer.Composer, yaml.CSafeLoader):
    """libyaml's parser with PyYAML's Python composer, which lets us limit the nesting depth."""

    depth = 0
    text_keys = False

    def __init__(self, raw: bytes) -> None:
        yaml.CSafeLoader.__init__(self, raw)
        yaml.composer.Composer.__init__(self)

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            problem = f"nested deeper than the limit of {MAX_DEPTH} levels"
            event: Any = self.peek_event()
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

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
            raise RecipeError(f"{source}: nested deeper than the limit of {MAX_DEPTH} levels.")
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
    except Exception as cause:
        # PyYAML raises various built-in errors for unusual tags and numbers.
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
