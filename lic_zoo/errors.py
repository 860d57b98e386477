"""The exceptions that lic_zoo raises for invalid input, and its warning class."""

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
    """The base class of every exception that lic_zoo raises deliberately."""


class RecipeError(LicError):
    """A recipe or a training schedule cannot be read, or is not valid."""


class ComponentError(LicError):
    """A component is missing, is registered twice, fails to import or violates its contract."""


class CheckpointError(LicError):
    """Weights cannot be read, or do not match the model or the compressed file."""


class ImageError(LicError):
    """An image cannot be read, is too large, or has an unsupported format."""


class FormatError(LicError):
    """Compressed data is truncated, corrupted, in another format, or cannot be decoded exactly."""


class UsageError(LicError):
    """An argument is out of range, or requests something that is not possible."""


class LicWarning(UserWarning):
    """The operation succeeded, but some data was lost or left out."""
