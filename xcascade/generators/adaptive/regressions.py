"""The regressions and distributions of the adaptive cascade, from the sums over observed splits.

There is one linear regression for each draw of each level and for each size class. Many of them
have little data, so all of one kind are solved together as a `Lattice`, with a penalty on the
differences between neighbours. A regression with much data follows it, and one with little
follows those around it.

A projection extends the slope of the warmest days, and those are few. Long records agree on how
that slope is spread over levels and sizes, so a record that shows a trend is held near that
pattern.

The penalties and the pattern were set by hand, by the scores of `validate` at the gauges of
`benchmarks/held_out.py`. That benchmark scores the result, and its `--settings` chooses `HOLD` anew
for each site from the others. No benchmark rebuilds the other constants.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import solveh_banded
from scipy.special import betainc

from xcascade.kernels.splits.adaptive_fit import SCALE
from xcascade.kernels.splits.adaptive_terms import (
    KNOT_SHARES,
    KNOTS,
    SHARE_TERMS,
    SHARES,
    SIZES,
    STARTS,
    SplitLevel,
)
from xcascade.kernels.vector.operations import OUTCOMES

# Coefficients are stored as whole multiples of 1 / STORED.
STORED = 4096

# The four penalties of `Lattice`, in numbers of observations. Rows are levels, columns size
# classes. Those of the place are firm: its chance errors would set neighbouring stations' storms
# apart.
_PLACE_PENALTY = (1, 300, 500, 1000)
_OUTCOME_PENALTY = (0.2, 1, 1, 5)
_SHARE_PENALTY = (0.1, 1, 1, 10)
_TERM_PENALTIES = {  # in place of _SHARE_PENALTY
    "constant": (0.01, 0.1, 0.1, 3),
    "log volume": (1, 5, 5, 30),
    "warmth": (0.25, 5, 5, 30),
    "great warmth": (0.1, 5, 5, 20),
    "heavy": (0.03, 1, 1, 10),
}
# The weight of the link between two levels that split into different numbers of parts.
_UNLIKE_LEVELS = 0.3
# An assumption for where heavy rain is too rare to tell: rain rates have a ceiling, so heavy boxes
# of up to 2 h split more evenly. This is the coefficient of "heavy" without any data.
_HEAVY_PRIOR, _HEAVY_PRIOR_MINUTES = -0.35, 120
_HEAVY, _UNKNOWN = map(SHARE_TERMS.index, ("heavy", "no temperature"))

# The two temperature terms: the trend of all days, and the further trend of warm ones.
SLOPES = [SHARE_TERMS.index(term) for term in ("warmth", "great warmth")]
HOLD = 5.0  # the weight of the usual slopes in each regression, in observations
_SHORTEST_HELD = 120  # minutes. Shorter boxes are many enough to tell their own trend.
# The usual slopes, as (where, values) to be interpolated. The first grows with the size class; the
# second with the size class and with the minutes of the box.
_TREND_BY_SIZE = (5, 9), (0, 0.11)
_WARM_TREND_BY_SIZE, _WARM_TREND_BY_MINUTES = ((3, 8), (0.3, 1)), ((60, 480), (0.03, 0.11))
# Showers take over from steady rain between about 12 and 22 °C. So the trend steepens on the warm
# days of a cool record, and not on those of a hot one. These are factors on the two slopes, by the
# daily mean in °C at which the record's trend bends.
_TREND_BY_BEND = (15, 26), (1, 0.7)
_WARM_TREND_BY_BEND = (10, 15, 22), (2, 0.7, 0)
_BEND = 0.8  # standard deviations above the mean of wet days, where the second term starts
_ABOVE_MEAN = {"tasmin": -4, "tasmax": 4}  # K, as the class edges of Ebers et al. (2024) differ
# A record whose trend is between these multiples of the usual one is held to the usual one.
_WEAK, _STRONG = 0.45, 1.25


def _difference_form(links: np.ndarray) -> np.ndarray:
    """The quadratic form of the weighted squares of differences along a line."""
    differences = np.diff(np.eye(links.size + 1), axis=0)
    return differences.T @ (links[:, None] * differences)


class Lattice:
    """Penalised least squares for one regression at each (row, column).

    With b the coefficients, it minimises the squared residuals plus, for each term,
    p0 b² + p1 (Δ_row b)² + p2 (Δ_column b)² + p3 (Δ_row Δ_column b)², summed over the lattice. This
    is Tikhonov regularisation, and its normal equations are one banded system.

    Args:
        row_links: The weight of each pair of neighbouring rows.
        column_links: The same for columns.
        penalties: p0 to p3 over (4, term), in numbers of observations.
    """

    def __init__(
        self, row_links: np.ndarray, column_links: np.ndarray, penalties: np.ndarray
    ) -> None:
        rows, columns = (
            [np.eye(a.size + 1), _difference_form(a)] for a in (row_links, column_links)
        )
        # Rows are the fewer, so the band of the whole system is narrowest if they vary fastest.
        forms = np.array([np.kron(column, row) for column in columns for row in rows])
        nodes, terms, widest = forms.shape[1], penalties.shape[1], row_links.size + 2
        band = np.zeros((widest * terms + 1, nodes, terms))
        for offset in range(widest + 1):
            band[offset * terms, : nodes - offset] = forms.diagonal(-offset, 1, 2).T @ penalties
        self._band = band.reshape(len(band), column_links.size + 1, -1, terms)

    def solve(self, products: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The coefficients, shaped like `targets`, which is X'y over (row, column, term, ...).

        `products` is X'X over (row, column, term, term), of which the lower triangle is read.
        """
        band, terms = self._band.copy(), products.shape[-1]
        for offset in range(terms):
            band[offset, :, :, : terms - offset] += products.diagonal(-offset, 2, 3).swapaxes(0, 1)
        sides = targets.swapaxes(0, 1)
        system = band.reshape(len(band), -1), sides.reshape(band[0].size, -1)
        solved = solveh_banded(*system, overwrite_ab=True, lower=True, check_finite=False)
        return solved.reshape(sides.shape).swapaxes(0, 1)


def usual_slopes(
    levels: Sequence[SplitLevel], marks: np.ndarray, predictor: str | None
) -> np.ndarray:
    """The usual slopes of the wettest part's share, over (set, long level, size, slope).

    `marks` begin with the mean and the standard deviation of the temperature of each set's wet
    days.
    """
    sizes = np.arange(SIZES)
    minutes = np.array([[level.minutes] for level in levels if level.minutes >= _SHORTEST_HELD])
    first = np.interp(sizes, *_TREND_BY_SIZE) * np.ones(minutes.shape)
    second = np.interp(sizes, *_WARM_TREND_BY_SIZE) * np.interp(minutes, *_WARM_TREND_BY_MINUTES)
    bend = marks[:, 0] + _BEND * marks[:, 1] - _ABOVE_MEAN.get(predictor or "", 0)
    factors = np.stack(
        [np.interp(bend, *_TREND_BY_BEND), np.interp(bend, *_WARM_TREND_BY_BEND)], axis=-1
    )
    factors[marks[:, 1] == 0] = 0
    return np.stack([first, second], axis=-1) * factors[:, None, None]


def _hold_trend(
    usual: np.ndarray, free: np.ndarray, products: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """X'X and X'y of one set's regressions, with a ridge penalty toward a multiple of `usual`.

    The record's strength is the generalised least-squares projection of its `free` slopes, those
    without this penalty, on the usual ones. The multiple is 1 for a strength from 0.45 to 1.25.
    Below, it falls to 0 with the strength, so a record without a trend gets none. Beyond 0 and
    1.25, it moves as far as the strength does.
    """
    levels, (first, second) = len(usual), SLOPES
    squares = products[:levels][..., SLOPES, :][..., SLOPES]
    squares[..., 0, 1] = products[:levels, :, second, first]
    totals, counts = products[:levels, :, SLOPES, 0], np.maximum(products[:levels, :, :1, :1], 1)
    covariance = squares - totals[..., None] * totals[..., None, :] / counts
    weights = (covariance * usual[..., None]).sum(axis=-2)
    strength = (weights * free[:levels, :, SLOPES]).sum() / ((weights * usual).sum() + 1e-3)
    multiple = np.clip(strength / _WEAK, 0, 1) + max(strength - _STRONG, 0) + min(strength, 0)
    products, targets = products.copy(), targets.copy()
    products[:levels, :, SLOPES, SLOPES] += HOLD
    targets[:levels, :, SLOPES] += HOLD * multiple * usual
    return products, targets


def round_coefficients(coefficients: np.ndarray) -> np.ndarray:
    """Coefficients that are in steps of 1 / STORED, as the whole numbers of the parameters."""
    return np.rint(coefficients).clip(-32000, 32000).astype(np.int16)


def round_roots(roots: np.ndarray) -> np.ndarray:
    """Square roots of the outcomes' relative probabilities, as the bytes of the parameters."""
    return np.rint(255 * roots / roots.max(axis=-1, keepdims=True)).astype(np.uint8)


def _build_lattice(
    levels: Sequence[SplitLevel], penalties: Sequence[Sequence[float]], shares: bool
) -> Lattice:
    """For draws of shares or of places. Only draws of one kind learn from each other."""
    if shares:
        kinds = [(level.parts, -1) for level in levels]
        kinds += [(level.parts, turn) for level in levels for turn in range(level.parts - 2)]
        links = [1 if a == b else _UNLIKE_LEVELS if a[1] == b[1] else 0 for a, b in pairwise(kinds)]
    else:
        kinds = [(level.parts, cut) for level in levels for cut in range(level.parts - 1)]
        links = [a == b for a, b in pairwise(kinds)]
    return Lattice(np.array(links, float), np.ones(SIZES - 1), np.transpose(penalties))


@dataclass(frozen=True)
class Products:
    """The sums of `SplitSums` for the place or for the share, and their regressions."""

    sums: np.ndarray
    terms: tuple[str, ...]
    levels: Sequence[SplitLevel]
    usual_slopes: np.ndarray | None = None  # what the function `usual_slopes` gives

    @classmethod
    def zeros(cls, sets: int, levels: Sequence[SplitLevel], terms: tuple[str, ...]) -> "Products":
        draws, width = sum(level.parts - 1 for level in levels), len(terms) + 1
        shape = (sets, draws, 2, SIZES, width * (width + 1) // 2)
        return cls(np.zeros(shape, np.int64), terms, levels)

    def __add__(self, other: "Products") -> "Products":
        return replace(self, sums=self.sums + other.sums)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """Over (set, draw, turn, size, term), as stored. Kept, as every task of a pass asks."""
        sets, draws = self.sums.shape[:2]
        width, shares = len(self.terms), self.terms == SHARE_TERMS
        penalties = [
            _TERM_PENALTIES.get(term, _SHARE_PENALTY) if shares else _PLACE_PENALTY
            for term in self.terms
        ]
        lattice, prior = _build_lattice(self.levels, penalties, shares), np.zeros((draws, 1, width))
        if shares:
            prior[..., 0] = 0.5
            short = [
                level.wettest for level in self.levels if level.minutes <= _HEAVY_PRIOR_MINUTES
            ]
            prior[short, :, _HEAVY] = _HEAVY_PRIOR
        pull = prior * np.array(penalties)[:, 0]
        out = np.empty((sets, draws, 2, SIZES, width), np.int16)
        full, lower = np.zeros((draws, SIZES, width + 1, width + 1)), np.tril_indices(width + 1)
        for row, turn in np.ndindex(sets, 2):
            full[..., lower[0], lower[1]] = self.sums[row, :, turn] / SCALE**2
            system = full[..., :-1, :-1], full[..., -1, :-1] + pull
            solved = lattice.solve(*system)
            if self.usual_slopes is not None and (usual := self.usual_slopes[row]).any():
                solved = lattice.solve(*_hold_trend(usual, solved, *system))
            if shares:
                _fill_unknown_temperature(solved, full[..., :-1, 0])
            out[row, :, turn] = round_coefficients(solved * STORED)
        return out

    def means(self, row: int) -> np.ndarray:
        """Of one set's terms, over (draw, turn, size, term). An empty class takes the one below."""
        with_constant = np.flatnonzero(np.tril_indices(len(self.terms))[1] == 0)
        totals = self.sums[row][..., with_constant] / SCALE**2
        for size in range(SIZES):
            if size:
                totals[:, :, size] += totals[:, :, size - 1]
            totals[:, :, size] /= np.maximum(totals[:, :, size, :1], 1)
        return totals


def _fill_unknown_temperature(coefficients: np.ndarray, totals: np.ndarray) -> None:
    """Give a day without a temperature the mean of what all days add to boxes of its kind."""
    terms = [*SLOPES, _UNKNOWN]
    added = (coefficients[..., terms] * totals[..., terms]).sum(axis=-1)
    coefficients[..., _UNKNOWN] = (added + coefficients[..., _UNKNOWN]) / (totals[..., 0] + 1)


def estimate_distributions(sums: np.ndarray, levels: Sequence[SplitLevel]) -> np.ndarray:
    """The probabilities of a share's outcomes, over (set, draw, size, knot, outcome).

    Each outcome's indicator is regressed on the linear weights of the knots, on a `Lattice`. The
    `sums` are `SplitSums.outcomes`.
    """
    draws, knots = sums.shape[1], np.arange(KNOTS)
    # Without any data, a share has a beta distribution around the value of its knot.
    mean = KNOT_SHARES.clip(0.01, 0.99)[:, None]
    prior = np.diff(betainc(4 * mean, 4 - 4 * mean, STARTS.astype(np.float64)))
    lattice = _build_lattice(levels, [_OUTCOME_PENALTY] * KNOTS, shares=True)
    out = np.empty((*sums.shape[:-1], OUTCOMES), np.float32)
    for row, of_set in enumerate(sums):
        counts, shared = of_set[..., :-1] / (2 * SCALE**2), of_set[..., -1] / (2 * SCALE**2)
        products = np.zeros((draws, SIZES, KNOTS, KNOTS))
        products[..., knots, knots] = counts.sum(axis=-1) - shared - np.roll(shared, 1, axis=-1)
        products[..., knots[1:], knots[:-1]] = shared[..., :-1]
        solved = lattice.solve(products, counts + _OUTCOME_PENALTY[0] * prior)
        below = solved.cumsum(axis=-1).clip(0, 1)
        # Least squares can go below zero. Cutting off the probabilities would fatten the tails.
        rising = np.maximum.accumulate(below, axis=-1)
        rising += np.minimum.accumulate(below[..., ::-1], axis=-1)[..., ::-1]
        out[row] = _tilt(np.diff(rising / 2, axis=-1, prepend=0), solved @ SHARES)
    return out


def _tilt(probabilities: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Shift the distributions toward the given means: p is multiplied by 1 + c (share - its mean).

    One step with c = (wanted mean - mean) / variance would be exact, but c is bounded to keep p
    positive.
    """
    for _ in range(4):
        present_mean = probabilities @ SHARES
        deviation = SHARES - present_mean[..., None]
        slope = (mean - present_mean) / (
            (probabilities * deviation * deviation).sum(axis=-1) + 1e-4
        )
        probabilities = probabilities * (1 + slope.clip(-0.9, 0.9)[..., None] * deviation)
    return probabilities
