"""Wet and dry spells, and the intensity of wet steps."""

from functools import partial

import numpy as np

from xcascade.kernels.series.characteristics import spell_sums
from xcascade.validate.measures.compared_rain import ComparedRecord, Measures

_KINDS = {
    "wet_spell_duration": ("duration of wet spells", "min"),
    "wet_spell_amount": ("amount of wet spells", "mm"),
    "dry_spell_duration": ("duration of dry spells", "min"),
    "intensity": ("amount of wet steps", "mm"),
}
_MEASURES = {
    **{name: (f"mean {text}", units) for name, (text, units) in _KINDS.items()},
    **{
        f"{name}_std": (f"standard deviation of the {text}", units)
        for name, (text, units) in _KINDS.items()
    },
    "dry_share": ("share of dry steps", "1"),
}


def measure(record: ComparedRecord) -> Measures:
    """Means and standard deviations over runs of steps above, or not above, the threshold."""
    return record.numbers(partial(_spells, above=record.wet_above, step=record.step), _MEASURES)


def _spells(rain: np.ndarray, *, above: float, step: int) -> np.ndarray:
    count, total, squares = spell_sums(rain, above).T
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / count
        variance = np.where(count > 1, (squares - total * mean) / (count - 1), np.nan)
        dry_share = total[2] / (total[0] + total[2])
    scale = np.array([step, 1, step, 1])
    return np.r_[mean * scale, np.sqrt(np.maximum(variance, 0)) * scale, dry_share]
