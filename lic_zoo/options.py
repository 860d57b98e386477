"""Type annotations that limit the values of a component's options.

Use them for the keyword arguments of a constructor, as in `channels: Width = 32`. A recipe with a
value outside the limits then gets a clear error. The limits also matter for safety, because every
checkpoint contains a recipe, and a checkpoint may come from an untrusted source.
"""

from typing import Annotated as _Annotated
from typing import Literal as _Literal

from pydantic import BeforeValidator as _BeforeValidator
from pydantic import Field as _Field

__all__ = ["Activation", "Depth", "Heads", "Positive", "Ratio", "Share", "Width", "Widths"]


def _reject_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("It should be a number")
    return value


_Whole = _Annotated[int, _BeforeValidator(_reject_bool)]

Width = _Annotated[_Whole, _Field(ge=1, le=4096)]
"""A number of channels, from 1 to 4096."""

Widths = _Annotated[tuple[Width, ...], _Field(max_length=16)]
"""A tuple of up to 16 channel counts, each from 1 to 4096."""

Depth = _Annotated[_Whole, _Field(ge=0, le=64)]
"""A number of layers, from 0 to 64."""

Heads = _Annotated[_Whole, _Field(ge=1, le=64)]
"""A number of attention heads, from 1 to 64."""

Ratio = _Annotated[_Whole, _Field(ge=1, le=16)]
"""An integer factor, from 1 to 16."""

Positive = _Annotated[float, _Field(gt=0, le=1e6), _BeforeValidator(_reject_bool)]
"""A number above 0, and at most a million."""

Share = _Annotated[float, _Field(ge=0, le=1)]
"""A fraction, from 0 to 1."""

Activation = _Literal["gelu", "relu", "leaky_relu"]
"""The name of an activation, for `layers.activation_layer`. The leaky ReLU's slope is 0.01."""
