"""Scoring generators, or rain that is already simulated, against observations."""

from xcascade.validate.scoring import validate

__all__ = ["validate"]
