"""One day before and after disaggregation."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from xcascade.cf.series import normalise_rain
from xcascade.errors import InputError
from xcascade.plot.figures import COLOURS, finished, panels

_MOST_SAMPLES = 3


def plot_day(fine: Any, day: str | None = None, *, ax: Any = None) -> Figure:
    """The day's amount spread evenly, and up to three samples of it. By default the wettest day."""
    series = normalise_rain(fine, daily=False)
    data, axis = series.data, series.axis
    if many := [
        str(d) for d, size in data.sizes.items() if size > 1 and d not in ("time", "sample")
    ]:
        raise InputError(f"Select one series first, such as .isel({many[0]}=0).")
    data = data.isel(sample=slice(_MOST_SAMPLES), missing_dims="ignore")
    values = data.data.reshape(axis.size, -1)
    per_day = axis.steps_per_day
    names = [
        f"{y:04d}-{m:02d}-{d:02d}"
        for y, m, d in axis.dates_of(axis.first_day + np.arange(axis.days))
    ]
    if day is None:
        at = int(np.nan_to_num(np.asarray(values[:, 0]).reshape(-1, per_day).sum(axis=1)).argmax())
    elif str(day)[:10] in names:
        at = names.index(str(day)[:10])
    else:
        raise InputError(f"There is no day {day!r}; choose one from {names[0]} to {names[-1]}.")
    steps = np.asarray(values[at * per_day : (at + 1) * per_day])
    hours = (axis.day_start + axis.step * np.arange(per_day + 1)) / 60
    figure, ((panel,),) = panels(ax, 1, 1, (6.5, 3.2))
    for i, own in enumerate(steps.T):
        panel.stairs(own, hours, color=COLOURS[i], label=f"After: sample {i}")
    total = float(steps[:, 0].sum())
    panel.stairs(
        [total / per_day],
        hours[[0, -1]],
        color="0.6",
        fill=True,
        alpha=0.6,
        label=f"Before: {total:.1f} mm in a day",
    )
    panel.set(
        xlabel=f"Time on {names[at]} (h)",
        ylabel=f"Rain (mm in {axis.step} min)",
        xlim=hours[[0, -1]],
    )
    panel.set_xticks(hours[0] + np.arange(0, 25, 3))
    panel.legend(frameon=False)
    return finished(figure, fine.attrs, ax is None, "A day before and after disaggregation")
