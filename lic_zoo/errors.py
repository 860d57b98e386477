"""The failures that a user can cause. Each is a `LicError`."""

__all__ = [
    "CheckpointError",
    "ComponentError",
    "FormatError",
    "ImageError",
    "LicError",
    "LicWarning",
    "RecipeError",
    "UsageError",
]


class LicError(Exception):
    """The base of every error that lic_zoo raises on purpose."""


class RecipeError(LicError):
    """A recipe or a schedule cannot be read, or is not valid."""


class ComponentError(LicError):
    """A component is missing, registered twice, fails to import or breaks its contract."""


class CheckpointError(LicError):
    """Weights cannot be read, or do not fit the model or the file."""


class ImageError(LicError):
    """A picture cannot be read, is too large, or has a form that is not supported."""


class FormatError(LicError):
    """Compressed data is cut, altered, foreign, or cannot be decoded exactly."""


class UsageError(LicError):
    """An argument is out of range, or asks for something that cannot be done."""


class LicWarning(UserWarning):
    """The work went ahead, but something was lost or left out."""
