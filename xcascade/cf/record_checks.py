"""Moved to `values`."""

from xcascade.cf.values import check_record as check_record
from xcascade.cf.values import is_being_simulated as is_being_simulated
