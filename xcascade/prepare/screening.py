"""Screening of rain records: flag a gauge's faults, list them, or only warn of them.

The tests themselves, for one series, are in `screening_rules.py`. Each station is judged alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xcascade.cf.find import Source, find_rain, find_time
from xcascade.cf.regular_axis import put_on_regular_axis
from xcascade.cf.series import (
    NO_HINTS,
    Hints,
    Series,
    label_result,
    name_variable,
    normalise_rain,
    rain_attrs,
    rain_check,
)
from xcascade.cf.time_axis import DAY, TimeAxis
from xcascade.errors import FaultyRecordWarning, warn
from xcascade.prepare.screening_rules import (
    GaugeRecord,
    Reason,
    RecordBreak,
    find_breaks,
    find_doubtful_peaks,
    find_faults,
    find_outliers,
)

_DESCRIPTIONS = {
    Reason.OUTAGE: "no rain for far too long, probably an outage keyed as zeros",
    Reason.ACCUMULATED_SUM: "daily or hourly sums accumulated in one step",
    Reason.EVENLY_SPREAD: "sums of a longer time spread evenly, so that the same value repeats",
    Reason.REPEATED_VALUE: "the same value repeated, as from a stuck sensor or a sum spread evenly",
    Reason.LONE_SPIKE: "a lone spike, either a false reading or a sum accumulated in one step",
    Reason.COUNTER_DIP: "rain counted twice, after a counter stepped back",
}
_SUBJECT = "The rain record"
_MOST_STATIONS = 50  # that are checked unasked; more would slow the call that was asked for
_MOST_NAMED = 5  # dates in one message
_HARMLESS_TIP = 0.11  # mm. A change between resolutions up to 0.1 mm moves no design depth.
_SMALLEST_MODEL_DAY = 100.0  # mm


@dataclass(frozen=True)
class FlaggedStretch:
    """Steps in a row that screening leaves out."""

    reason: str  # a word of the attribute `flag_meanings`, such as "lone_spike"
    description: str  # the same for any reader
    first: str  # the start of the first step, as an ISO date and time
    last: str  # the start of the last step
    days: float  # the length
    mm: float  # what the record holds in these steps
    place: str  # such as "station 260"; empty for a single gauge

    def __str__(self) -> str:
        when = self.first if self.first == self.last else f"{self.first} to {self.last}"
        details = [self.place] if self.place else []
        if self.mm:
            details.append(f"{self.mm:,.1f} mm")
        return f"{when} ({', '.join(details)})" if details else when


def screen(source: Source, *, hints: Hints = NO_HINTS) -> xr.Dataset:
    """The rain of `source` with its doubtful steps missing, and `quality_flag` with the reasons.

    Breaks and doubtful peaks are only warned of; for lazy input, when the result is computed.
    """
    rain = normalise_rain(source, hints, daily=None, allow_heavy=True)
    flag_block = partial(_flag_block, axis=rain.axis, cells=rain.cells)
    values = rain.data.data
    if rain.lazy:
        values = values.rechunk({0: -1} | dict.fromkeys(range(1, values.ndim), "auto"))
        flags = values.map_blocks(flag_block, meta=np.empty((0,) * values.ndim, np.int8))
    else:
        flags = flag_block(values)
    flag_attrs = {
        "standard_name": "quality_flag",
        "long_name": "why screening set the step missing",
        "flag_values": np.array(list(Reason), np.int8),
        "flag_meanings": " ".join(reason.name.lower() for reason in Reason),
    }
    screened = np.where(flags == 0, values, np.float32("nan"))
    # The heavy values that remain must pass the usual check against world records.
    array = find_rain(source, hints.variable)
    dims = tuple(map(str, rain.cells.dims))
    check = rain_check(array, name_variable(array, "rain"), "mm", rain.axis, dims)
    screened = put_on_regular_axis(screened, range(rain.axis.size), check)
    attrs = rain_attrs(rain.axis, rain.provenance.generator) | {
        "ancillary_variables": "quality_flag"
    }
    result = xr.Dataset(
        {
            "pr": (rain.data.dims, screened, attrs),
            "quality_flag": (rain.data.dims, flags, flag_attrs),
        },
        {"time": rain.axis.stamps()},
    )
    result = label_result(result, rain, "Screened rain")
    return result.assign(_other_variables(source, hints, result))


def list_flagged(source: Source, *, hints: Hints = NO_HINTS) -> list[FlaggedStretch]:
    """What `screen` leaves out of the unscreened `source`. It loads the rain, and never warns."""
    rain = normalise_rain(source, hints, daily=None, allow_heavy=True)
    return [
        stretch
        for place, values in _each_series(rain.data.values, rain.cells)
        for stretch in _describe_faults(values, rain.axis, place)[0]
    ]


def warn_of_faults(rain: Series, *, subject: str = _SUBJECT) -> None:
    """Warn of what `screen` would leave out of a gauge's record, and of its breaks.

    Nothing is done for simulated rain, for a grid, for more than 50 stations or for several
    stations that are lazy. A single lazy gauge is read once.

    Args:
        rain: At any step.
        subject: How the message begins, such as "The observed rain".
    """
    is_grid = sum(size > 1 for size in rain.cells.shape) > 1
    most = 1 if rain.lazy else _MOST_STATIONS
    if rain.provenance.generator is not None or is_grid or rain.cells.size > most:
        return
    flagged: list[FlaggedStretch] = []
    for place, values in _each_series(rain.data.values, rain.cells):
        stretches, sound = _describe_faults(values, rain.axis, place)
        flagged += stretches
        breaks = [found for found in find_breaks(sound) if not _is_harmless(found)]
        _warn_of_breaks(breaks, rain.axis, subject, place)
        _warn_of_doubtful_peaks(sound, subject, place)
    for description in _DESCRIPTIONS.values():
        if stretches := [found for found in flagged if found.description == description]:
            stretches.sort(key=lambda stretch: (-stretch.mm, -stretch.days))
            warn(
                f"{subject} has {description}: {_name_some(stretches)}. These values are used as "
                "they are, and can distort the result.",
                "Use .cascade.screen() first, which sets them missing.",
                kind=FaultyRecordWarning,
                advice="Check these dates against the station's log or a nearby gauge.",
            )


def warn_of_outlying_days(rain: Series, *, subject: str = "The model run") -> Series:
    """Warn of days with over 100 mm and twice the rain of all other days of their series.

    In a Pareto tail of shape 0.15, as is usual for daily rain, the heaviest day is r times the
    next with the probability r^(-1 / 0.15): 1 % for r = 2. Among n series, r is therefore
    2 n^0.15, but at most 3.

    Args:
        rain: Daily. Other steps are not looked at.
        subject: How the message begins.

    Returns:
        `rain`. If that is lazy, it warns while it is computed. Its chunks must then be at least
        ten years long, since each is judged alone.
    """
    if rain.axis.step != DAY:
        return rain
    check = partial(_warn_of_outliers, axis=rain.axis, cells=rain.cells, subject=subject)
    if not rain.lazy:
        check(rain.data.values)
        return rain
    values = rain.data.data
    return rain.with_values(values.map_blocks(check, meta=values._meta, token="check"))


def _warn_of_outliers(
    block: np.ndarray,
    block_info: dict | None = None,
    *,
    axis: TimeAxis,
    cells: xr.DataArray,
    subject: str,
) -> np.ndarray:
    corner = _block_corner(block, block_info)
    warn_of_outliers_in_block(block, corner, axis=axis, cells=cells, subject=subject)
    return block


def warn_of_outliers_in_block(
    block: np.ndarray,
    corner: list[int],
    *,
    axis: TimeAxis,
    cells: xr.DataArray,
    subject: str = "The model run",
) -> None:
    """`warn_of_outlying_days` for the days and cells of one block, which starts at `corner`."""
    first_day, *corner = corner
    heaviest = np.fmax.reduce(block, axis=0)
    ratio, outliers = min(2 * cells.size**0.15, 3), []
    for index in map(tuple, np.argwhere(heaviest > _SMALLEST_MODEL_DAY)):
        days = block[(slice(None), *index)]
        if np.count_nonzero(days > heaviest[index] / ratio) > 5:
            continue  # the usual case, and quicker than the test
        for day in find_outliers(days, ratio, _SMALLEST_MODEL_DAY):
            place = _name_place(cells, np.add(index, corner))
            text = f"{days[day]:,.0f} mm on {axis.format_step(first_day + int(day))}"
            outliers.append((days[day], f"{text} ({place})" if place else text))
    if outliers:
        warn(
            f"{subject} has rain far above that of all its other days: "
            f"{_name_some([text for _, text in sorted(outliers, reverse=True)])}. One such day can "
            "decide the change of the rare depths.",
            "If it is an artefact of the model, set that day to NaN.",
            kind=FaultyRecordWarning,
            advice="Compare the result with that of the other runs.",
        )


def _flag_block(
    block: np.ndarray, block_info: dict | None = None, *, axis: TimeAxis, cells: xr.DataArray
) -> np.ndarray:
    """The flags of whole series over (time, ...). Their breaks are warned of."""
    corner = _block_corner(block, block_info)[1:]
    flags = np.zeros(block.shape, np.int8)
    for index in np.ndindex(block.shape[1:]):
        series = (slice(None), *index)
        faults, sound = find_faults(GaugeRecord.from_values(block[series], axis))
        for reason, first, end in reversed(faults):  # Where two overlap, the first test decides.
            flags[series][first:end] = reason
        place = _name_place(cells, np.add(index, corner))
        _warn_of_breaks(find_breaks(sound), axis, _SUBJECT, place)
        _warn_of_doubtful_peaks(sound, _SUBJECT, place)
    flags[np.isnan(block)] = Reason.NOT_FLAGGED
    return flags


def _block_corner(block: np.ndarray, block_info: dict | None) -> list[int]:
    """Where a block starts in its array. Dask passes `block_info`; without it, the block is all."""
    if block_info is None:
        return [0] * block.ndim
    return [start for start, _ in block_info[0]["array-location"]]


def _each_series(values: np.ndarray, cells: xr.DataArray) -> Iterator[tuple[str, np.ndarray]]:
    for index in np.ndindex(cells.shape):
        yield _name_place(cells, np.array(index)), np.ascontiguousarray(values[:, *index])


def _name_place(cells: xr.DataArray, index: np.ndarray) -> str:
    """A cell by its labels, such as "station 260". Empty if there is only one."""
    names = []
    for dim, position in zip(cells.dims, index, strict=True):
        if cells.sizes[dim] > 1:
            label = cells[dim].values[int(position)]
            if isinstance(label, np.floating):
                label = round(float(label), 4)
            names.append(f"{dim} {label}")
    return ", ".join(names)


def _name_some(items: list[FlaggedStretch] | list[str]) -> str:
    named = "; ".join(map(str, items[:_MOST_NAMED]))
    return f"{named}; and {len(items) - _MOST_NAMED:,} more" if items[_MOST_NAMED:] else named


def _describe_faults(
    values: np.ndarray, axis: TimeAxis, place: str
) -> tuple[list[FlaggedStretch], GaugeRecord]:
    """The faults of one series in the order of time, and the record without them."""
    faults, sound = find_faults(GaugeRecord.from_values(values, axis))
    stretches = []
    for reason, first, end in sorted(faults, key=lambda fault: fault[1]):
        known = first + np.flatnonzero(~np.isnan(values[first:end]))
        stretches.append(
            FlaggedStretch(
                reason=reason.name.lower(),
                description=_DESCRIPTIONS[reason],
                first=axis.format_step(int(known[0])),
                last=axis.format_step(int(known[-1])),
                days=known.size / axis.steps_per_day,
                mm=round(float(values[known].sum(dtype=np.float64)), 2),
                place=place,
            )
        )
    return stretches, sound


def _warn_of_doubtful_peaks(record: GaugeRecord, subject: str, place: str) -> None:
    peaks = [
        f"{record.amounts[index]:.1f} mm at {record.axis.format_step(int(record.wet_steps[index]))}"
        for index in find_doubtful_peaks(record)
    ]
    if peaks:
        warn(
            f"{subject}{f' of {place}' if place else ''} has very heavy rain in one step, with "
            f"next to none around it: {_name_some(peaks)}. That may be a short storm, a spike or a "
            "day's sum accumulated in one step, and is kept.",
            "If it is no storm, set it to NaN; .cascade.screen() leaves it.",
            kind=FaultyRecordWarning,
            advice="Check these dates against a nearby gauge or radar.",
        )


def _is_harmless(found: RecordBreak) -> bool:
    return found.factor is None and max(found.tips or [0]) <= _HARMLESS_TIP


def _warn_of_breaks(breaks: list[RecordBreak], axis: TimeAxis, subject: str, place: str) -> None:
    if not breaks:
        return
    described = []
    for found in breaks:
        changes = []
        if found.tips:
            changes.append("the resolution changes from {:.3g} to {:.3g} mm".format(*found.tips))
        if found.factor:
            changes.append(f"heavy days become {found.factor:.2g} times as large")
        described.append(
            f"about {axis.with_step(DAY).format_step(found.day)}, {' and '.join(changes)}"
        )
    count = "a break" if len(breaks) == 1 else f"{len(breaks)} breaks"
    cause = f"{subject}{f' of {place}' if place else ''} has {count}: {_name_some(described)}."
    if all(map(_is_harmless, breaks)):
        warn(f"{cause} That changes the lengths of wet spells, but hardly a depth.")
        return
    warn(
        f"{cause} Another tip size or unit changes all depths.",
        "Neither .cascade.screen() nor any other step can tell which part is right: convert one "
        "part, or select the other.",
        kind=FaultyRecordWarning,
        advice="Ask the gauge's operator what changed on that date.",
    )


def _other_variables(source: Source, hints: Hints, result: xr.Dataset) -> dict[str, xr.Variable]:
    """The temperatures and other series beside the rain, if they fit the result's time axis."""
    if not isinstance(source, xr.Dataset):
        return {}
    rain = find_rain(source, hints.variable)
    time = source[find_time(rain, "The rain")]
    names = [
        name
        for name, variable in source.data_vars.items()
        if name not in (rain.name, time.name, *result.variables)
        and set(variable.dims) == set(rain.dims)
    ]
    if not names:
        return {}
    stamps = time.to_index()
    if stamps.size == result.sizes["time"] and stamps.is_monotonic_increasing:
        others = source[names]
    elif (
        stamps.is_unique
        and time.name in source.xindexes
        and time.dtype.kind == result.time.dtype.kind
    ):
        # A stamp belongs to the step that it lies in: daily values are often stamped at noon.
        starts = result.indexes["time"]
        steps = starts.get_indexer(stamps, method="pad") - (hints.stamp == "end")
        others = source[names].assign_coords({time.name: steps}).drop_duplicates(time.name)
        others = others.reindex({time.name: np.arange(starts.size)})
    else:
        return {}
    return {str(name): others[name].rename({time.dims[0]: "time"}).variable for name in names}
