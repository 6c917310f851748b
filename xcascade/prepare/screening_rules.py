"""The tests that find the faults of one rain gauge in its own record.

They follow the single-gauge checks of GSDR-QC (Lewis et al. 2021, Environmental Modelling &
Software 144, 105169), whose numbers, such as QC12, are those that the package RainfallQC uses.
Those checks are made for hours, take their limits from climate atlases and leave the verdict to
neighbouring gauges. Here the limits come from the record itself, at any step, and are strict
enough to act on alone.

The limits are round numbers chosen by judgement, unless a source is named. benchmarks/screening.py
measures what they find in real records, and what they flag wrongly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import pairwise

import numpy as np

from xcascade.cf.time_axis import DAY, TimeAxis

Stretch = tuple[int, int]  # the first step, and the one after the last

_TRACE = 0.02  # mm a day. Less is dry: packed files hold a tiny constant in place of zero.
_SAME = 2e-4  # Amounts that differ by less than this share are equal, but for rounding.
_FINEST_TIP = 0.1  # mm. Finer gauges are judged as if they had this tip, which is cautious.
_READING_PERIODS = (DAY, 720, 360, 180, 60, 30, 15, 10, 5)  # minutes that archives sum over
_EVIDENCE = 20.0  # log likelihood ratio; chance reaches it once in e^20 = 500 million starts
_EXCEPTIONS = 0.01  # the share of values in a faulty stretch that may look sound


class Reason(IntEnum):
    """The values of `quality_flag`. Stored files hold these numbers, so they never change."""

    NOT_FLAGGED = 0
    OUTAGE = 1
    ACCUMULATED_SUM = 2
    EVENLY_SPREAD = 3
    REPEATED_VALUE = 4
    LONE_SPIKE = 5
    COUNTER_DIP = 6


@dataclass(frozen=True)
class GaugeRecord:
    """One series by its wet steps, which are few. That makes the tests fast."""

    axis: TimeAxis
    wet_steps: np.ndarray  # positions on the axis, rising
    amounts: np.ndarray  # mm in each of them
    measured: np.ndarray  # for each day, whether any step has a value that is still trusted

    @classmethod
    def from_values(cls, values: np.ndarray, axis: TimeAxis) -> "GaugeRecord":
        """`values` are mm in each step of `axis`, and NaN where missing."""
        wet_steps = np.flatnonzero(values > _TRACE / axis.steps_per_day)
        days = values.reshape(axis.days, -1)
        measured = ~np.isnan(days[:, 0])
        measured[~measured] = ~np.isnan(days[~measured]).all(axis=1)
        return cls(axis, wet_steps, values[wet_steps].astype(np.float64), measured)

    def without(self, stretches: list[Stretch]) -> "GaugeRecord":
        """The record with `stretches` missing."""
        if not stretches:
            return self
        kept, measured = np.ones(self.wet_steps.size, bool), self.measured.copy()
        per_day = self.axis.steps_per_day
        for first, end in stretches:
            kept[slice(*np.searchsorted(self.wet_steps, [first, end]))] = False
            measured[-(-first // per_day) : end // per_day] = False
        return GaugeRecord(self.axis, self.wet_steps[kept], self.amounts[kept], measured)

    @cached_property
    def day_starts(self) -> np.ndarray:
        """For each wet day, the index of its first wet step."""
        return np.flatnonzero(np.diff(self.wet_steps // self.axis.steps_per_day, prepend=-1))

    @cached_property
    def wet_days(self) -> np.ndarray:
        """The positions of the days with rain."""
        return self.wet_steps[self.day_starts] // self.axis.steps_per_day

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The mm in the step before and in the step after each wet step. Missing counts as 0."""
        adjacent = np.diff(self.wet_steps) == 1
        return np.append(0, self.amounts[:-1] * adjacent), np.append(self.amounts[1:] * adjacent, 0)

    @cached_property
    def runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first step, the length and the mm per step of each run of one wet value."""
        starts = np.flatnonzero(np.abs(self.amounts - self.neighbours[0]) > _SAME * self.amounts)
        lengths = np.diff(starts, append=self.amounts.size)
        return self.wet_steps[starts], lengths, self.amounts[starts]

    @cached_property
    def tips(self) -> np.ndarray:
        """The gauge's resolution in mm on each day: the 5 % quantile of the year's wet values.

        A run of one value counts once, so that a stuck sensor does not pass for a coarse one. A
        year takes the coarsest tip of itself and its neighbours, since gauges change within years.
        """
        first_steps, _, amounts = self.runs
        years = np.arange(self.axis.days) // 365
        year_starts = np.arange(1, years[-1] + 1) * 365 * self.axis.steps_per_day
        overall = _low_quantile(amounts, 0.05)
        by_year = [
            _low_quantile(part, 0.05) if part.size >= 40 else overall
            for part in np.split(amounts, np.searchsorted(first_steps, year_starts))
        ]
        padded = np.pad(np.maximum(by_year, _FINEST_TIP), 1)
        return np.maximum.reduce([padded[:-2], padded[1:-1], padded[2:]])[years]

    def tip_at(self, steps: np.ndarray) -> np.ndarray:
        return self.tips[steps // self.axis.steps_per_day]

    def day_of_year(self, days: np.ndarray) -> np.ndarray:
        """0 to 364, counted from the record's first day, in any calendar."""
        return (days * (365 / self.axis.year_length)).astype(int) % 365

    def longer_periods(self) -> list[int]:
        """The usual periods of reading that span several steps, in steps, longest first."""
        step = self.axis.step
        return [
            period // step for period in _READING_PERIODS if period > step and not period % step
        ]


def find_faults(record: GaugeRecord) -> tuple[list[tuple[Reason, int, int]], GaugeRecord]:
    """The reason, first step and end of each faulty stretch, and the record without them.

    Each test sees what the earlier ones left. So years of daily sums, say, do not raise the
    limit for a spike.
    """
    tests = {
        Reason.EVENLY_SPREAD: find_spread_sums,
        Reason.REPEATED_VALUE: find_repeated_values,
        Reason.COUNTER_DIP: find_counter_dips,
        Reason.ACCUMULATED_SUM: find_accumulated_sums,
        Reason.LONE_SPIKE: find_lone_spikes,
        Reason.OUTAGE: find_outages,
    }
    faults = []
    for reason, test in tests.items():
        if record.wet_steps.size:
            stretches = _join_overlapping(list(test(record)))
            faults += [(reason, first, end) for first, end in stretches]
            record = record.without(stretches)
    return faults, record


# Zeros in place of gaps

_SHORTEST_OUTAGE = 30  # days
_MISSED_WET_SPELLS = 15.0
_TIMES_THE_USUAL_DROUGHT = 3.0


def find_outages(record: GaugeRecord) -> Iterator[Stretch]:
    """Dry spells far too long for the place and the season (after QC12).

    A dry spell is measured by the rain that it missed: H = sum of h(d) over its days, where h(d)
    is the chance that a dry day is followed by a wet one, within 15 days of that date in all
    years. A dry season or a desert has h near 0, so it adds nothing. In a Markov chain a spell
    lasts so long with the probability exp(-H). Real droughts persist more than that, so H must
    also be three times that of the worst dry spell of a median year.

    Where rain is erratic, whole years fail. Let s be the wet spells of a poor year over those of
    a rich one (the 20 and 80 % quantiles). If s is under a half, H is multiplied by (2 s)².

    A heavy lone step that ends an outage is its sum, and is flagged with it (QC14).
    """
    edges = np.concatenate([[-1], record.wet_days, [record.axis.days]])
    firsts, ends = edges[:-1] + 1, edges[1:]
    firsts, ends = firsts[ends > firsts], ends[ends > firsts]
    if not (ends - firsts >= _SHORTEST_OUTAGE).any():
        return
    season = record.day_of_year(np.arange(record.axis.days))
    dry = record.measured.copy()
    dry[record.wet_days] = False
    before_rain = np.zeros_like(dry)
    before_rain[record.wet_days[record.wet_days > 0] - 1] = True
    years = np.arange(record.axis.days) // 365
    trusted, is_long = dry.copy(), ends - firsts >= _SHORTEST_OUTAGE
    is_suspect = np.zeros_like(is_long)
    for _ in range(3):  # An outage lowers h, and can hide a shorter one.
        dry_days = np.maximum(_sum_by_season(season[trusted]), 1)
        chance = (_sum_by_season(season[trusted & before_rain]) / dry_days)[season]
        missed_so_far = np.append(0, np.cumsum(chance * dry))
        missed = missed_so_far[ends] - missed_so_far[firsts]
        worst_by_year = np.zeros(years[-1] + 1)
        np.maximum.at(worst_by_year, years[firsts], missed * (missed < 2 * _MISSED_WET_SPELLS))
        usual = _low_quantile(worst_by_year[worst_by_year > 0], 0.5)
        limit = max(_MISSED_WET_SPELLS, _TIMES_THE_USUAL_DROUGHT * usual)
        found = (missed > limit) & is_long & ~is_suspect
        if not found.any():
            break
        is_suspect |= found
        for first, end in zip(firsts[found], ends[found], strict=True):
            trusted[first:end] = False
    expected, seen = np.bincount(years, chance * trusted), np.bincount(years, before_rain & trusted)
    ratios = seen[expected >= 5] / expected[expected >= 5]
    poor_year, rich_year = np.quantile(ratios, [0.2, 0.8]) if ratios.any() else (1, 1)
    discount = min(2 * poor_year / max(rich_year, 1), 1) ** 2
    is_outage = is_suspect & (missed * discount > _MISSED_WET_SPELLS)
    per_day = record.axis.steps_per_day
    for first, end in zip(firsts[is_outage] * per_day, ends[is_outage] * per_day, strict=True):
        following = np.searchsorted(record.wet_steps, end)
        if per_day > 1 and following < record.wet_steps.size:
            amount, after = record.amounts[following], record.neighbours[1][following]
            if amount > _smallest_spike(record.axis.step) and after == 0:
                end = record.wet_steps[following] + 1
        yield first, end


def _sum_by_season(days_of_year: np.ndarray) -> np.ndarray:
    """For each day of the year, how many of `days_of_year` lie within 15 days of it."""
    counts = np.bincount(days_of_year, minlength=365)
    return np.convolve(np.pad(counts, 15, mode="wrap"), np.ones(31), mode="valid")


# Sums of a longer period, in one step or spread over all


def find_accumulated_sums(record: GaugeRecord) -> Iterator[Stretch]:
    """Stretches in which the sum of each day or hour stands in one step (after QC4 and QC13).

    Drizzle gives lone steps too, of one tip each. So only steps count that have three tips or more
    and differ from the wet step before. Such a step is suspect if both its neighbours are dry. A
    stretch is flagged if suspect steps keep to one time of the day or hour, or if nearly all its
    steps are suspect while elsewhere they are not.
    """
    if record.axis.step == DAY:
        return
    before, after = record.neighbours
    heavy = record.amounts > 2.5 * record.tip_at(record.wet_steps)
    heavy[1:] &= np.abs(np.diff(record.amounts)) > _SAME * record.amounts[1:]
    steps, is_lone = record.wet_steps[heavy], (before + after == 0)[heavy]
    if not is_lone.any():
        return
    gaps = np.diff(steps)
    for period in record.longer_periods():
        # Showers keep to the afternoon, so one time of day can be three times as likely as others.
        chance = min(3 / period, 0.7)
        on_time = is_lone[:-1] & is_lone[1:] & (gaps % period == 0)
        for first, last in _find_stretches(on_time, chance):
            yield max(steps[first] - period + 1, 0), steps[last + 1] + 1
    # Lone steps are common where the step is as long as a shower.
    chance = max(is_lone.mean(), min(0.6 * (record.axis.step / 60) ** 0.25, 1))
    for first, last in _find_stretches(is_lone, chance):
        yield steps[first], steps[last] + 1


def find_spread_sums(record: GaugeRecord) -> Iterator[Stretch]:
    """Stretches in which each hour's or day's sum is spread evenly over its steps.

    There every run of one value is a whole number of periods long. In true rain, at most one run
    in n is a multiple of n steps. Months that hold one value on all their days count too.
    """
    first_steps, lengths, _ = record.runs
    for period in record.longer_periods():
        if lengths.max() >= period:
            for first, last in _find_stretches(lengths % period == 0, 1 / period):
                yield first_steps[first], first_steps[last] + lengths[last]
    is_month = lengths >= 28 * record.axis.steps_per_day
    for first, length in zip(first_steps[is_month], lengths[is_month], strict=True):
        if record.axis.dates_of(record.axis.starts(np.array([first]))[0])[0][2] == 1:
            yield first, first + length


def _find_stretches(is_suspect: np.ndarray, chance: float) -> Iterator[tuple[int, int]]:
    """The first and last index of each stretch in which nearly all values are suspect.

    This is the CUSUM test (Page 1954). A sound value is suspect with the probability `chance`, a
    faulty one with 0.99. The log likelihood ratios, ln(0.99 / chance) for a suspect value and
    ln(0.01 / (1 - chance)) for another, are summed. A stretch runs from a low of that sum to a
    high at least `_EVIDENCE` above it, and ends once the sum has fallen by as much.
    """
    if chance > 0.9:
        return
    for_fault, against = np.log((1 - _EXCEPTIONS) / chance), np.log(_EXCEPTIONS / (1 - chance))
    if np.count_nonzero(is_suspect) * for_fault < _EVIDENCE:
        return
    sums = np.append(0, np.cumsum(np.where(is_suspect, for_fault, against)))
    if (sums - np.minimum.accumulate(sums)).max() < _EVIDENCE:
        return
    levels, low, high = [*sums.tolist(), -np.inf], 0, 0
    for index, level in enumerate(levels):
        if level > levels[high]:
            high = index
        elif level <= max(levels[low], levels[high] - _EVIDENCE):
            if levels[high] - levels[low] >= _EVIDENCE:
                yield low, high - 1
            low = high = index


# A stuck sensor, and a counter that wavers

_SHORTEST_REPEAT = 120  # minutes. Steady rain, or a gap filled from hours, gives one hour.
_EXPECTED_REPEATS = 1e-4  # in the whole record


def find_repeated_values(record: GaugeRecord) -> Iterator[Stretch]:
    """Runs of one value that are too long to be chance (after QC15).

    An amount of k tips is repeated in the next step with a probability of at most q = 2 / k, or
    0.3 / k for days and for heavy rain, which are less steady. Among N runs at least as heavy,
    N q^(n - 1) are then expected to last n steps. A run is flagged if that is under 1 in 10,000.
    Light rain is flagged after 24 steps and a whole day, and drizzle of one tip a step after two
    days.
    """
    first_steps, lengths, all_amounts = record.runs
    long = (lengths >= 3) & (lengths * record.axis.step >= _SHORTEST_REPEAT)
    if not long.any():
        return
    first_steps, lengths, amounts = first_steps[long], lengths[long], all_amounts[long]
    tips = record.tip_at(first_steps)
    is_one_tip = np.abs(amounts / tips - 1) < 0.3
    is_heavy = amounts * 60 / record.axis.step >= 20  # mm/h
    persistence = np.where(is_heavy | (record.axis.step == DAY), 0.3, 2.0)
    is_whole = all_amounts == all_amounts.round()
    if is_whole.sum() > 0.3 * np.count_nonzero(all_amounts >= 1):  # The observer often rounds.
        tips = np.where(is_whole[long], np.maximum(tips, 1), tips)
    as_heavy = all_amounts.size - np.searchsorted(np.sort(all_amounts), amounts)
    expected = as_heavy * np.minimum(persistence * tips / amounts, 1) ** (lengths - 1)
    endless = (lengths >= 24) & (lengths * record.axis.step >= np.where(is_one_tip, 2 * DAY, DAY))
    stuck = (expected < _EXPECTED_REPEATS) | endless
    yield from zip(first_steps[stuck], (first_steps + lengths)[stuck], strict=True)


def find_counter_dips(record: GaugeRecord) -> Iterator[Stretch]:
    """Places where a daily counter stepped back, and the dip was taken for its reset.

    The day's rain so far is then counted again: after a dry step comes nearly all of it, and the
    small rest follows as the counter recovers. One such match can be chance. They are flagged if
    there are at least five, and five times as many as chance gives, judged by the near misses.
    """
    before, after = record.neighbours
    so_far = np.cumsum(record.amounts) - record.amounts
    so_far -= np.repeat(so_far[record.day_starts], np.diff(record.day_starts, append=so_far.size))
    tips = record.tip_at(record.wet_steps)
    sudden = (before == 0) & (so_far >= 15 * tips) & (after > 0) & (after <= 5 * tips)
    misfit = np.abs((record.amounts + after - so_far)[sudden] / tips[sudden])
    matches = record.wet_steps[sudden][misfit < 0.5]
    by_chance = (np.count_nonzero((misfit >= 0.5) & (misfit < 4.5)) + 1) / 8
    if matches.size >= 5 * max(by_chance, 1):
        yield from zip(matches, np.minimum(matches + 2, record.axis.size), strict=True)


# Single values

_SHORTER_THAN_A_STORM = 15  # minutes. A heavy storm always spills over a step this short.
_FEWEST_WET_DAYS = 300  # With fewer, as in a desert, one true storm can dwarf all others.
_FAR_ABOVE = 3.0  # times the largest other value


def _smallest_spike(step: int) -> float:
    """In mm: 8 in 5 minutes, 22 in an hour and 77 in a day. Less is never taken for a spike."""
    return 8 * (step / 5) ** 0.4


def find_lone_spikes(record: GaugeRecord) -> Iterator[Stretch]:
    """Heavy steps with next to no rain before and after them (after QC13 and QC14).

    Such a step is a false reading, or the sum of a longer time. A true cloudburst builds up or
    dies down, so its neighbours are wet, and then it stays however heavy it is. The more a step
    stands alone, the less it needs to exceed the peaks of all other days:

    | The step | Its limit |
    |---|---|
    | has one dry neighbour, and little rain in the other | 3 times the largest peak |
    | has all the rain of its clock hour, or if over 15 min, of its day | the margin times that |
    | is lone | also the margin + 1 times the largest peak within 45 days of its date |
    | is lone, up to 10 min, and no other heavy step is | the peak of once in three years |

    In a daily record, a spike is a day with 3 times the rain of all others.
    """
    step, amounts = record.axis.step, record.amounts
    smallest = _smallest_spike(step)
    if step == DAY:
        spikes = record.wet_steps[find_outliers(amounts, _FAR_ABOVE, smallest)]
        yield from zip(spikes, spikes + 1, strict=True)
        return
    before, after = record.neighbours
    beside, is_short = (before + after) / amounts, step <= _SHORTER_THAN_A_STORM
    days = record.wet_steps // record.axis.steps_per_day
    periods = (record.wet_steps * step + record.axis.day_start) // 60 if is_short else days
    starts_period = np.diff(periods, prepend=-np.inf, append=np.inf) > 0
    is_abrupt = (before * after == 0) & (beside <= (0.15 if is_short else 0.05))
    is_sum = starts_period[:-1] & starts_period[1:] & (beside <= 0.25)
    is_lone = beside <= (0.02 if is_short else 0)
    suspects = np.flatnonzero((is_abrupt | is_sum | is_lone) & (amounts > smallest))
    if not suspects.size or (not is_short and record.wet_days.size < _FEWEST_WET_DAYS / 10):
        return

    peaks, lone_share = _find_sound_peaks(record, is_lone)
    margin = _choose_margin(step, peaks.size, lone_share)
    for index in suspects:
        other_peaks = np.where(record.wet_days == days[index], 0, peaks)
        limit = other_peaks.max() * (margin if is_lone[index] or is_sum[index] else _FAR_ABOVE)
        apart = (record.day_of_year(record.wet_days) - record.day_of_year(days[index])) % 365
        in_season = other_peaks[(apart <= 45) | (apart >= 365 - 45)]
        if is_lone[index] and step <= 10 and not lone_share and peaks.size >= _FEWEST_WET_DAYS:
            limit = np.sort(other_peaks)[::-1][record.measured.sum() // (3 * 365)]
        elif is_lone[index] and step <= 60 and in_season.size >= _FEWEST_WET_DAYS:
            limit = min(limit, (margin + 1) * in_season.max())
        if amounts[index] > limit:
            yield record.wet_steps[index], record.wet_steps[index] + 1


def _find_sound_peaks(record: GaugeRecord, is_lone: np.ndarray) -> tuple[np.ndarray, float]:
    """Each wet day's largest step, and the share of lone ones among the 100 largest.

    Up to five lone steps among the ten largest may be spikes, which must not hide each other. They
    count for neither result.
    """
    peaks = np.maximum.reduceat(record.amounts, record.day_starts)
    peaks_with_neighbours = np.maximum.reduceat(record.amounts * ~is_lone, record.day_starts)
    heaviest = np.argsort(peaks)[::-1]
    lone_ranks = np.flatnonzero((peaks > peaks_with_neighbours)[heaviest])
    doubted = heaviest[lone_ranks[:5][lone_ranks[:5] < 10]]
    peaks[doubted] = peaks_with_neighbours[doubted]
    return peaks, (np.count_nonzero(lone_ranks < 100) - doubted.size) / min(peaks.size, 100)


def _choose_margin(step: int, wet_days: int, lone_share: float) -> float:
    """How many times the largest other peak a lone step must be: 1.5 to 3.

    In a Pareto tail of shape 0.2, the largest peak is r times the next with the chance r^-5. The
    margin r holds the chance that it is also lone to 1 record in 100.
    """
    if step > 60 or (step > 5 and wet_days < _FEWEST_WET_DAYS):
        return _FAR_ABOVE
    return min(max((100 * lone_share) ** 0.2, 1.5), _FAR_ABOVE)


def find_doubtful_peaks(record: GaugeRecord) -> np.ndarray:
    """The indices of the wet steps that may be spikes, but may as well be short storms.

    They are the largest step, if it has all its day's rain and is 1.2 times all others; and steps
    with under 5 % of their amount beside them, if they are 3 times the fifth largest daily peak
    without such steps. The fifth, so that other faults do not hide them.
    """
    if record.axis.step > 60 or record.wet_days.size < _FEWEST_WET_DAYS:
        return np.empty(0, int)
    amounts, (before, after) = record.amounts, record.neighbours
    is_sharp = before + after <= 0.05 * amounts
    peaks = np.maximum.reduceat(amounts * ~is_sharp, record.day_starts)
    is_doubtful = is_sharp & (amounts > _FAR_ABOVE * np.partition(peaks, -5)[-5])
    is_doubtful &= np.count_nonzero(peaks) > peaks.size / 4  # unless sharp steps are the rule
    largest, days = amounts.argmax(), record.wet_steps // record.axis.steps_per_day
    is_alone = np.count_nonzero(days == days[largest]) == 1
    is_doubtful[largest] |= is_alone and np.count_nonzero(1.2 * amounts > amounts[largest]) == 1
    return np.flatnonzero(is_doubtful)


def find_outliers(days: np.ndarray, ratio: float, smallest: float) -> np.ndarray:
    """The indices of up to five `days` above `smallest` mm and `ratio` times all lighter days.

    This is a gap test: it looks for a jump between neighbours in the sorted amounts.
    """
    wet = np.flatnonzero(days >= 0.1)
    if wet.size < _FEWEST_WET_DAYS:
        return wet[:0]
    heaviest = wet[np.argpartition(-days[wet], range(6))[:6]]
    jumps = np.flatnonzero(days[heaviest[:-1]] > np.maximum(ratio * days[heaviest[1:]], smallest))
    return np.sort(heaviest[: jumps.max(initial=-1) + 1])


# Breaks

_SHIFT = 6.0  # standard deviations
_SHORTEST_ERA = 25  # wet days


@dataclass(frozen=True)
class RecordBreak:
    """A day from which the gauge measures otherwise."""

    day: int  # the position on the axis, in days
    tips: tuple[float, float] | None  # mm before and after, if the resolution changes
    factor: float | None  # heavy days after over heavy days before, if the amounts change


def find_breaks(record: GaugeRecord) -> list[RecordBreak]:
    """The days on which the resolution or the unit changes (after QC6 and QC7).

    The wet days are cut into eras where their smallest step shifts, or else their total. Two eras
    differ in resolution if one has next to no amounts under its tip, and the other has many. They
    differ in unit if the 90 % quantiles of their wet days are a factor of 1.6 apart. Seasons and
    wet years differ as much, so eras of under three years need a factor of 5.
    """
    if record.wet_days.size < 2 * _SHORTEST_ERA:
        return []
    smallest = np.minimum.reduceat(record.amounts, record.day_starts).round(4)
    totals = np.add.reduceat(record.amounts, record.day_starts)
    cuts = _find_shifts(smallest)
    for cut in _find_shifts(totals) if record.axis.step < DAY else []:
        if all(abs(cut - other) >= 2 * _SHORTEST_ERA for other in cuts):
            cuts.append(cut)
    eras = [slice(*ends) for ends in pairwise([0, *sorted(cuts), totals.size])]
    breaks = []
    for early, late in pairwise(eras):
        tips = _compare_tips(smallest[early], smallest[late])
        factor = _low_quantile(totals[late], 0.9) / _low_quantile(totals[early], 0.9)
        days = min(np.ptp(record.wet_days[era]) for era in (early, late))
        if days >= 3 * 365 or (tips and days >= 365):
            is_rescaled = not 1 / 1.6 < factor < 1.6
        else:
            is_rescaled = not 1 / 5 < factor < 5 and (days >= 300 or tips is not None)
        if tips or is_rescaled:
            cut = late.start
            if tips and not is_rescaled:
                cut = early.start + _date_new_tip(smallest[early.start : late.stop], tips)
            day = int(record.wet_days[cut])
            breaks.append(RecordBreak(day, tips, factor if is_rescaled else None))
    return breaks


def _find_shifts(values: np.ndarray) -> list[int]:
    """The indices at which the level of `values` shifts, by Pettitt's (1979) rank test.

    With the ranks r less their mean, U(k) = r_1 + ... + r_k has the variance
    var(r) k (n - k) / (n - 1). The series is cut where U is most standard deviations from 0, which
    dates a shift near an end better than U itself. Then both parts are tested again.
    """
    size = values.size
    if size < 2 * _SHORTEST_ERA:
        return []
    _, group, ties = np.unique(values, return_inverse=True, return_counts=True)
    if ties.size == 1:
        return []
    ranks = (np.cumsum(ties) - ties / 2)[group] - size / 2
    cuts = np.arange(_SHORTEST_ERA, size - _SHORTEST_ERA + 1)
    deviations = np.sqrt(ranks.var() * cuts * (size - cuts) / (size - 1))
    scores = np.abs(np.cumsum(ranks)[cuts - 1]) / deviations
    if scores.max() < _SHIFT:
        return []
    cut = int(cuts[scores.argmax()])
    return [*_find_shifts(values[:cut]), cut, *(cut + at for at in _find_shifts(values[cut:]))]


def _compare_tips(early: np.ndarray, late: np.ndarray) -> tuple[float, float] | None:
    """The resolutions of two eras, from each wet day's smallest step. None if they are alike."""
    tips = _low_quantile(early, 0.1), _low_quantile(late, 0.1)
    coarse, fine = (early, late) if tips[0] > tips[1] else (late, early)
    under_tip = 0.85 * max(tips)
    is_floor = np.mean(coarse < under_tip) < 0.2 * np.mean(np.isclose(coarse, max(tips), rtol=0.02))
    if is_floor and np.mean(fine < under_tip) > max(0.15, 5 * np.mean(coarse < under_tip)):
        return tips
    return None


def _date_new_tip(smallest: np.ndarray, tips: tuple[float, float]) -> int:
    """The index of the first day with the new tip. Ranks can miss it by weeks.

    The finer era is the one that holds most days with amounts under the coarse tip, and fewest
    without. One of the first kind weighs ten of the other, since the coarse gauge cannot give it.
    """
    evidence = np.cumsum(np.where(smallest[:-1] < 0.85 * max(tips), 10, -1))
    return int(evidence.argmax() if tips[0] < tips[1] else evidence.argmin()) + 1


def _low_quantile(values: np.ndarray, share: float) -> float:
    """The value at or just below a quantile, so always one of `values`. 0 if there are none."""
    rank = int(share * (values.size - 1))
    return float(np.partition(values, rank)[rank]) if values.size else 0.0


def _join_overlapping(stretches: list[Stretch]) -> list[Stretch]:
    joined: list[Stretch] = []
    for first, end in sorted(stretches):
        if joined and first <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(int(end), joined[-1][1]))
        else:
            joined.append((int(first), int(end)))
    return joined
