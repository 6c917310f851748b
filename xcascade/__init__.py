"""Daily climate-model rain to 5-minute rain, and maps of how short extremes change."""

from xcascade._version import __version__
from xcascade.errors import InputError, InputWarning

__all__ = ["InputError", "InputWarning", "__version__"]
