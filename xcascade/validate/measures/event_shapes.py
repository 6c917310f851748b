"""Events, the dry time within them and their profiles (Pohle et al. 2018)."""

from functools import partial
from typing import Any

import numpy as np

from xcascade.generators.parametric.separation import min_dry_steps, separate_events, spell_counts
from xcascade.validate.measures.compared_rain import ComparedRecord, Measures, described

_MEASURES = {
    "min_dry_period": ("shortest dry period between independent events", "h"),
    "dry_period": ("mean dry period between events", "h"),
    "event_duration": ("mean duration of events", "h"),
    "event_intensity": ("mean of the mean intensity of events", "mm h-1"),
    "event_dry_share": ("mean share of dry steps within an event", "1"),
    "event_dry_share_std": ("standard deviation of the share of dry steps within an event", "1"),
    **{
        f"event_quarter_{quarter}": (f"mean share of an event's rain in its quarter {quarter}", "1")
        for quarter in (1, 2, 3, 4)
    },
}
_FEWEST_EVENTS = 10


def measure(record: ComparedRecord) -> Measures:
    """On hourly sums as in the paper. Both sides are parted by the observed minimum dry period."""
    factor = 60 // record.step if 60 % record.step == 0 else 1
    scale: dict[str, Any] = {"factor": factor, "step": record.step * factor}
    observed = (record.reference or record).per_series(partial(_min_dry, **scale), {"_name": [0]})
    parting = observed.isel(sample=0, _name=0, drop=True).expand_dims(time=record.axis.days)
    values = record.per_series(partial(_events, **scale), {"_name": list(_MEASURES)}, parting)
    return {
        name: described(values.sel(_name=name, drop=True), *text)
        for name, text in _MEASURES.items()
    }


def listed(rain: np.ndarray, factor: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Place and volume of the wet and the missing sums of `factor` steps, the two ends included."""
    summed = np.r_[np.nan, rain.reshape(-1, factor).sum(axis=1), np.nan]
    place = np.flatnonzero(summed != 0)
    return place - 1, summed[place].astype(np.float64)


def characteristics(place: np.ndarray, volume: np.ndarray, min_dry: int, step: int) -> np.ndarray:
    """The measures after the first, for events parted by `min_dry` steps of `step` minutes."""
    events, hours = separate_events(place, volume > 0, min_dry), step / 60
    if min(events.first.size, events.dry_length.size) < _FEWEST_EVENTS:
        return np.full(len(_MEASURES) - 1, np.nan)
    depth = events.totals(volume)
    dry = 1 - (events.last - events.first + 1) / events.length
    # Only events of 4, 8, 12 ... steps have whole steps in each quarter.
    even = events.length % 4 == 0
    edges = place[events.first[even], None] + events.length[even, None] // 4 * np.arange(5)
    fallen = np.r_[0, np.nancumsum(volume)][np.searchsorted(place, edges)]
    # A running sum cannot resolve events that are next to nothing.
    shares = (np.diff(fallen) / depth[even, None])[depth[even] > 1e-6]
    return np.r_[
        events.dry_length.mean() * hours,
        events.length.mean() * hours,
        (depth / events.length).mean() / hours,
        dry.mean(),
        dry.std(ddof=1),
        shares.mean(axis=0) if len(shares) >= _FEWEST_EVENTS else np.full(4, np.nan),
    ]


def _own_min_dry(place: np.ndarray, volume: np.ndarray, step: int) -> np.ndarray:
    counts = spell_counts(place, volume > 0, np.zeros_like(place), 1, step)
    return np.where(counts[:, 0].sum() >= _FEWEST_EVENTS, min_dry_steps(counts), np.nan)


def _min_dry(rain: np.ndarray, *, factor: int, step: int) -> np.ndarray:
    return _own_min_dry(*listed(rain, factor), step)


def _events(rain: np.ndarray, min_dry: np.ndarray, *, factor: int, step: int) -> np.ndarray:
    if np.isnan(min_dry[0]):
        return np.full(len(_MEASURES), np.nan)
    place, volume = listed(rain, factor)
    own = _own_min_dry(place, volume, step) * step / 60
    return np.r_[own, characteristics(place, volume, int(min_dry[0]), step)]
