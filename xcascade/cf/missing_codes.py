"""Moved to `values`."""

from xcascade.cf.values import VALID as VALID
from xcascade.cf.values import without_codes as without_codes
