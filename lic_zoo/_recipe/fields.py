"""Validating mappings with pydantic, with error messages that name the field at fault."""

from typing import Any, ClassVar, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from lic_zoo._utils.text import suggest
from lic_zoo.errors import RecipeError


class Fields(BaseModel):
    """The base of our pydantic models. It rejects unknown fields, infinity and NaN."""

    shorthands: ClassVar[tuple[str, ...]] = ()
    """Fields that a file may contain but that are expanded before validation, such as `extends`."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, defer_build=True, protected_namespaces=()
    )


_Fields = TypeVar("_Fields", bound=Fields)


def _nested_schema(annotation: Any) -> type[Fields] | None:
    if annotation in Fields.__subclasses__():
        return annotation
    return next(filter(None, map(_nested_schema, get_args(annotation))), None)


def validate(schema: type[_Fields], data: Any, source: str, place: str = "") -> _Fields:
    """Return `data` as an instance of `schema`, or raise a `RecipeError` for one invalid field.

    The message starts with `source`, and with the field's dotted path under `place`.
    """
    try:
        return schema.model_validate(data)
    except ValidationError as cause:
        faults = cause.errors()

    def keys_of(fault: Any) -> list[str]:
        # pydantic's path includes the members of a union, such as `list[float]`. Drop those.
        return [
            key for key in map(str, fault["loc"]) if "[" not in key and "constrained" not in key
        ]

    # Report an unknown field first, since a misspelling also explains a missing field. For a union,
    # report the member whose validation got furthest, which is probably the intended one.
    fault = max(
        faults,
        key=lambda f: (f["type"] == "extra_forbidden", len(keys_of(f)), f["type"][-5:] != "_type"),
    )
    keys = keys_of(fault)
    where = f"{source}: {'.'.join(filter(None, [place, *keys]))}"
    if fault["type"] == "extra_forbidden":
        owner: type[Fields] = schema
        for key in keys[:-1]:
            if key in owner.model_fields:
                owner = _nested_schema(owner.model_fields[key].annotation) or owner
        hint = suggest(str(fault["loc"][-1]), [*owner.model_fields, *owner.shorthands])
        raise RecipeError(f"{where} is not a known field. {hint}")
    if fault["type"] == "missing":
        raise RecipeError(f"{where} is missing.")
    reason = fault["msg"].removeprefix("Value error, ")
    raise RecipeError(f"{where} is {fault['input']!r:.200}. {reason}.")
