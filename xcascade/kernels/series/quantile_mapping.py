"""Quantile delta mapping (Cannon et al. 2015) of one season, for a batch of cells.

A day with the value x and the exceedance share p among the days of its own years is compared with
M(p) and O(p), the values that model and observations exceed as often in the years that they share.
Rain becomes O(p) * x / M(p), and temperature O(p) + x - M(p). So the shared years take on the
observed distribution, and the model's change of each quantile is kept.

Arrays lie over (cell, day). Days are ranked by sorting one 64-bit key for each, since NumPy sorts
plain integers several times faster than it finds an order, and frees the GIL as these loops do.
"""

from typing import NamedTuple

import numpy as np

from xcascade.kernels.jit import kernel

# Days fall into the classes 0 to 6, heaviest to dry. A day that is not to be ranked has this one.
LEFT_OUT = 7
MOST_DAYS = 2**16

# A key holds, from its highest bit: class (4 bits), value (32), tie-break (12), position (16).
_CLASS_SHIFT, _VALUE_SHIFT, _TIE_SHIFT = 60, 28, 16
_POSITION = MOST_DAYS - 1
_GOLDEN = 40503  # 2**16 divided by the golden ratio

# A heavy day is one of the heaviest 1 % of its season.
_HEAVY_SHARE = 0.01
# The heaviest 0.4 % of a season's days, 11 in 30 years, share one factor of change. With a factor
# for each, chance raised the change of the daily 10-year depth by 7 points on average; with this
# share, by none (seven EURO-CORDEX runs at two cells, adjusted to three gauges).
_TOP_SHARE = 0.004
# Ratios of amounts below 2 % of a heavy day, or below what a gauge reads (mm), are noise.
_TRACE_SHARE, _LEAST_TRACE = 0.02, 0.05
# A rise is multiplied by at most twice the factor of heavy days, and never by more than 20.
_MOST_OF_HEAVY_FACTOR, _MOST_FACTOR = 2.0, 20.0


class RankedDays(NamedTuple):
    """Some days of each cell, class after class, and in falling order within a class.

    Attributes:
        keys: The sorted keys, over (cell, rank).
        values: The days' values in that order.
        starts: The rank at which each class starts, over (cell, class), `LEFT_OUT` included.
        days: The day that each position in a key stands for.
    """

    keys: np.ndarray
    values: np.ndarray
    starts: np.ndarray
    days: np.ndarray


def rank_days(values: np.ndarray, classes: np.ndarray, days: np.ndarray) -> RankedDays:
    """Rank `days`, at most `MOST_DAYS`, within their `classes`. Missing days are left out.

    Args:
        values: float32 over (cell, day).
        classes: uint8 in the same shape.
        days: The positions along "day" to rank, as uint32.
    """
    keys = _pack_keys(values, classes, days)
    keys.sort(axis=1)
    ranked = RankedDays(
        keys, np.empty(keys.shape, np.float32), np.empty((len(keys), LEFT_OUT + 1), np.int64), days
    )
    _unpack_keys(values, ranked)
    return ranked


@kernel
def _falling_bits(value: np.float32) -> int:
    """A number of 32 bits that falls as `value` rises."""
    bits = np.int64(np.float32(value + np.float32(0)).view(np.int32))  # adding 0 turns -0 into 0
    return 0x7FFFFFFF - (bits ^ ((bits >> 31) & 0x7FFFFFFF))


@kernel
def _pack_keys(values: np.ndarray, classes: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Keys that sort by class and then by falling value.

    Of equal days, those beside most rain come first: they turn wet if a model has too few wet days.
    Multiples of the golden ratio scatter the remaining ties evenly over the years.
    """
    keys = np.empty((values.shape[0], days.size), np.int64)
    # Gathered first, so that the loop which builds the keys runs in vector instructions.
    amounts, beside = np.empty(days.size, np.float32), np.empty(days.size, np.float32)
    groups = np.empty(days.size, np.uint8)
    last = values.shape[1] - 1
    for cell in range(values.shape[0]):
        for position in range(days.size):
            day = days[position]
            amounts[position], groups[position] = values[cell, day], classes[cell, day]
            beside[position] = values[cell, max(day - 1, 0)] + values[cell, min(day + 1, last)]
        for position in range(days.size):
            scattered = np.float32(np.int32(position * _GOLDEN & 0xFFFF) + 1) * np.float32(1e-9)
            rain_beside = beside[position] if beside[position] > 0 else np.float32(0)
            group = np.int64(groups[position])
            keys[cell, position] = (
                (LEFT_OUT if np.isnan(amounts[position]) else group) << _CLASS_SHIFT
                | _falling_bits(amounts[position]) << _VALUE_SHIFT
                | _falling_bits(rain_beside + scattered) >> 19 << _TIE_SHIFT  # its top 12 bits
                | position
            )
    return keys


@kernel
def _unpack_keys(values: np.ndarray, ranked: RankedDays) -> None:
    """Fill in the `values` and `starts` of `ranked` from its sorted keys."""
    keys, sorted_values, starts, days = ranked
    for cell in range(keys.shape[0]):
        rank = 0
        for group in range(LEFT_OUT + 1):
            starts[cell, group] = rank
            while rank < days.size and keys[cell, rank] >> _CLASS_SHIFT == group:
                sorted_values[cell, rank] = values[cell, days[keys[cell, rank] & _POSITION]]
                rank += 1


@kernel
def classify_days(rain: RankedDays, ends: np.ndarray, classes: np.ndarray) -> None:
    """Write each day's class, from the exceedance shares at which classes end, over (cell, end).

    A day whose rain is missing goes with the lightest days.
    """
    keys, _, starts, days = rain
    for cell in range(keys.shape[0]):
        count, group = starts[cell, LEFT_OUT], 0
        for rank in range(days.size):
            while rank < count and group < ends.shape[1] and rank + 0.5 > ends[cell, group] * count:
                group += 1
            classes[cell, days[keys[cell, rank] & _POSITION]] = group


@kernel
def _quantile(falling: np.ndarray, exceedance: float) -> float:
    """Linear between the values, of which the i-th of n has the exceedance share (i + 0.5) / n."""
    position = min(max(exceedance * falling.size - 0.5, 0.0), falling.size - 1.0)
    rank = np.uint32(position)  # unsigned, which spares Numba the check for a negative index
    following = falling[np.uint32(min(position + 1, falling.size - 1.0))]
    return falling[rank] + (position - rank) * (following - falling[rank])


@kernel
def _lift(amount: float, trace: float) -> float:
    """Raise amounts below `trace` to at least half of it, which bounds their ratios."""
    return max(amount, (amount + trace) / 2)


@kernel
def map_rain(
    model: RankedDays,
    trained: RankedDays,
    observed: RankedDays,
    least_amounts: np.ndarray,
    adjusted: np.ndarray,
) -> None:
    """Write the adjusted rain of the days of `model`, in mm and rounded to 0.01.

    A day is dry below the amount that gives `trained` the observed share of wet days. This one
    limit holds in all years, so the number of wet days changes as the model's does.

    Args:
        model: The days to adjust, all in class 0.
        trained: The model's days in the years that it shares with the observations.
        observed: The observed days in those years.
        least_amounts: For each cell, the least rain that a wet day gets.
        adjusted: The result, over (cell, day). Missing days are not written.
    """
    keys, values, starts, days = model
    for cell in range(keys.shape[0]):
        count, least = starts[cell, LEFT_OUT], least_amounts[cell]
        model_then = trained.values[cell, : trained.starts[cell, LEFT_OUT]]
        truth = observed.values[cell, : observed.starts[cell, LEFT_OUT]]
        wet_days = 0
        while wet_days < truth.size and truth[wet_days] > 0:
            wet_days += 1
        wet_trained = int(wet_days / truth.size * model_then.size + 0.5)
        last_wet_key = trained.keys[cell, wet_trained - 1] if wet_trained else -1
        if wet_days == truth.size:  # never dry, as a mean over a large area may be
            last_wet_key = LEFT_OUT << _CLASS_SHIFT
        heavy = _quantile(model_then, _HEAVY_SHARE)
        trace = max(_TRACE_SHARE * heavy, _LEAST_TRACE)
        heavy_factor = max(_quantile(truth, _HEAVY_SHARE), least) / _lift(heavy, trace)
        most_factor = min(_MOST_OF_HEAVY_FACTOR * heavy_factor, _MOST_FACTOR)
        top_days, top_now, top_before = int(_TOP_SHARE * count + 0.5), 0.0, 0.0
        for rank in range(top_days):
            top_now += _lift(values[cell, rank], trace)
            top_before += _lift(_quantile(model_then, (rank + 0.5) / count), trace)
        for rank in range(count):
            result = 0.0
            if keys[cell, rank] <= last_wet_key:
                exceedance = (rank + 0.5) / count
                amount = _lift(values[cell, rank], trace)
                before = _lift(_quantile(model_then, exceedance), trace)
                wanted = max(_quantile(truth, exceedance), least)
                if rank < top_days:
                    amount = before * (top_now / top_before)
                factor = wanted / before
                # Where the model was all but dry, the factor is huge and must not multiply a rise.
                if amount > before:
                    factor = min(factor, most_factor)
                # Rounded, or a gauge's many days of just 0.1 mm would come out on both sides of it.
                result = max(np.rint(100 * (wanted + factor * (amount - before))) / 100, least)
            adjusted[cell, days[keys[cell, rank] & _POSITION]] = result


@kernel
def map_temperature(
    model: RankedDays, trained: RankedDays, observed: RankedDays, adjusted: np.ndarray
) -> None:
    """Write the adjusted temperature of the days of `model`, class by class.

    The arguments are those of `map_rain`. A class that the shared years lack stays as it is.
    """
    keys, values, starts, days = model
    for cell in range(keys.shape[0]):
        for group in range(LEFT_OUT):
            first, stop = starts[cell, group], starts[cell, group + 1]
            model_then = trained.values[
                cell, trained.starts[cell, group] : trained.starts[cell, group + 1]
            ]
            truth = observed.values[
                cell, observed.starts[cell, group] : observed.starts[cell, group + 1]
            ]
            shifts = np.zeros(max(truth.size, 1), np.float32)
            for rank in range(truth.size if model_then.size else 0):
                shifts[rank] = truth[rank] - _quantile(model_then, (rank + 0.5) / truth.size)
            for rank in range(first, stop):
                shift = _quantile(shifts, (rank - first + 0.5) / (stop - first))
                adjusted[cell, days[keys[cell, rank] & _POSITION]] = values[cell, rank] + shift


@kernel
def sum_stretches(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The count, the sum and the sum of squares of the valid values, over (3, stretch, cell).

    Stretch i, such as one month, holds the days from `starts[i]` up to `starts[i + 1]`.
    """
    sums = np.empty((3, starts.size - 1, values.shape[0]))
    for cell in range(values.shape[0]):
        for stretch in range(starts.size - 1):
            count, total, squares = 0, 0.0, 0.0
            for day in range(starts[stretch], starts[stretch + 1]):
                value: float = np.float64(values[cell, np.uint32(day)])
                if not np.isnan(value):
                    count, total, squares = count + 1, total + value, squares + value * value
            sums[0, stretch, cell], sums[1, stretch, cell] = count, total
            sums[2, stretch, cell] = squares
    return sums


@kernel
def gather_cells(block: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """`block[:, cells].T`, read day by day: NumPy would go through the block once for each cell."""
    series = np.empty((cells.size, block.shape[0]), np.float32)
    for day in range(block.shape[0]):
        for row in range(cells.size):
            series[row, day] = block[day, cells[row]]
    return series


@kernel
def scatter_cells(series: np.ndarray, cells: np.ndarray, block: np.ndarray) -> None:
    """`block[:, cells] = series.T`, written day by day."""
    for day in range(block.shape[0]):
        for row in range(cells.size):
            block[day, cells[row]] = series[row, day]
