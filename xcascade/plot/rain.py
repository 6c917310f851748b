"""One day before and after disaggregation.

A record at a glance: a wrong unit, a counter or a gap read as dry stands out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from xcascade.cf.series import normalise_rain
from xcascade.errors import InputError
from xcascade.io.overview import Overview
from xcascade.plot.figures import COLOURS, escape, finish_figure, make_panels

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
    figure, ((panel,),) = make_panels(ax, 1, 1, (6.5, 3.2))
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
    return finish_figure(figure, fine.attrs, ax, "A day before and after disaggregation")


_MOST_BARS = 48
_BAR_WIDTH = 50


def _totals(seen: Overview) -> tuple[str, pd.DataFrame]:
    """Rain and the share of days without a value, in the shortest spans that fit on a screen."""
    years, months, days = (pd.Series(part).map("{:02d}".format) for part in seen.axis.dates())
    spans = {"day": years + "-" + months + "-" + days, "month": years + "-" + months, "year": years}
    unit = next((name for name, span in spans.items() if span.nunique() <= _MOST_BARS), "year")
    rain = pd.Series(seen.days)
    totals = {
        "rain": rain.groupby(spans[unit]).sum(),
        "gaps": rain.isna().groupby(spans[unit]).mean(),
    }
    return unit, pd.DataFrame(totals)


def _heading(seen: Overview, unit: str) -> str:
    return (
        f"Rain per {unit}" + ", mean of the series" * (seen.cells > 1) + ", sample" * seen.sampled
    )


def text_bars(seen: Overview) -> str:
    """The totals as a bar chart for the terminal."""
    unit, totals = _totals(seen)
    longest = max(totals["rain"].max(), 1e-9)
    absent = "not looked at or missing" if seen.sampled else "missing"
    lines = [f"{_heading(seen, unit)} (mm):"]
    for name, rain, gaps in totals.itertuples():
        note = f"  ({100 * gaps:.0f} % of the days {absent})" if gaps >= 0.005 else ""
        bar = f"{rain:8.1f} {'#' * round(_BAR_WIDTH * rain / longest)}{note}"
        lines.append(f"{name} {bar if gaps < 1 else f'{absent:>8}'}".rstrip())
    return "\n".join(lines)


def plot_record(seen: Overview, attrs: Mapping[Any, Any]) -> Figure:
    """Every day's rain with the gaps in grey, and the totals below."""
    figure, ((top,), (bottom,)) = make_panels(None, 2, 1, (8, 2.6))
    unit, totals = _totals(seen)
    days = np.arange(seen.axis.days)
    top.vlines(days, 0, seen.days, color=COLOURS[0], linewidth=np.clip(400 / days.size, 0.7, 12))
    if (gaps := np.isnan(seen.days)).any():
        edges, name = np.arange(days.size + 1) - 0.5, "not looked at" if seen.sampled else "missing"
        top.stairs(
            gaps, edges, fill=True, color="0.85", transform=top.get_xaxis_transform(), label=name
        )
        top.legend(frameon=False, loc="upper right")
    ticks = np.unique(np.linspace(0, days.size - 1, 6).astype(int))
    top.set_xticks(ticks, [seen.axis.written(int(day)) for day in ticks])
    top.set(ylabel="Rain in a day (mm)", ylim=(0, None))
    colours = np.where(totals["gaps"] > 0.1, "0.7", COLOURS[0])
    bottom.bar(np.arange(len(totals)), totals["rain"], color=colours)
    ticks = np.arange(0, len(totals), -(-len(totals) // 8))
    bottom.set_xticks(ticks, totals.index[ticks])
    bottom.set_ylabel("Rain (mm)")
    bottom.set_title(
        f"{_heading(seen, unit)}; grey: over 10 % of the days absent", fontsize="medium"
    )
    return finish_figure(figure, attrs, None, escape(seen.name))
