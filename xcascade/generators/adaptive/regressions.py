"""The regressions and distributions of the adaptive cascade, from their sums.

Many small regressions on a lattice, each held close to its neighbours.

A regression with much data follows it; one with little or none follows those around it.

What the fit assumes about the trend in temperature, where a record is too short to tell.

A projection extends the slope of the warmest days, and those are few. Long records agree on how
the slopes are spread over levels and sizes, so a record that shows a trend is held near that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import solveh_banded
from scipy.special import betainc

from xcascade.generators.adaptive.observed_draws import Step
from xcascade.kernels.splits.adaptive_terms import (
    KNOT_SHARES,
    KNOTS,
    SCALE,
    SHARE_TERMS,
    SHARES,
    SIZES,
    STARTS,
)
from xcascade.kernels.vector.operations import OUTCOMES


def _chain(links: np.ndarray) -> np.ndarray:
    """The quadratic form of the weighted squares of differences along a line."""
    differences = np.diff(np.eye(links.size + 1), axis=0)
    return differences.T @ (links[:, None] * differences)


class Lattice:
    """Penalised least squares for one regression at each (row, column).

    `row_links` and `column_links` weigh each pair of neighbours. `penalties` is (4, term), in
    numbers of observations: on the squares of a coefficient, of its difference between rows, of
    that between columns, and of how the difference between columns changes from row to row.
    """

    def __init__(
        self, row_links: np.ndarray, column_links: np.ndarray, penalties: np.ndarray
    ) -> None:
        rows, columns = ([np.eye(a.size + 1), _chain(a)] for a in (row_links, column_links))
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


SLOPES = [SHARE_TERMS.index(term) for term in ("warmth", "great warmth")]
HOLD = 5.0  # the weight of the usual slopes in each regression, in observations
_SHORTEST = 120  # minutes. Shorter boxes are many enough to tell their own trend.
# Showers take over from steady rain between about 12 and 22 °C. So the trend steepens on the warm
# days of a cool record, and not on those of a hot one. By the daily mean at which it may bend:
_FIRST = (15, 26), (1, 0.7)
_SECOND = (10, 15, 22), (2, 0.7, 0)
_BEND = 0.8  # standard deviations above the mean of wet days
_ABOVE_MEAN = {"tasmin": -4, "tasmax": 4}  # K
# A record whose own trend is between these multiples of the usual one is held to just that.
_WEAK, _STRONG = 0.45, 1.25


def usual_slopes(levels: Sequence[Step], marks: np.ndarray, predictor: str | None) -> np.ndarray:
    """Of the wettest part's share, over (set, long level, size, slope)."""
    sizes = np.arange(SIZES)
    minutes = np.array([[level.minutes] for level in levels if level.minutes >= _SHORTEST])
    first = np.interp(sizes, (5, 9), (0, 0.11)) * np.ones(minutes.shape)
    second = np.interp(sizes, (3, 8), (0.3, 1)) * np.interp(minutes, (60, 480), (0.03, 0.11))
    bend = marks[:, 0] + _BEND * marks[:, 1] - _ABOVE_MEAN.get(predictor or "", 0)
    factors = np.stack([np.interp(bend, *_FIRST), np.interp(bend, *_SECOND)], axis=-1)
    factors[marks[:, 1] == 0] = 0
    return np.stack([first, second], axis=-1) * factors[:, None, None]


def held(
    usual: np.ndarray, free: np.ndarray, products: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `products` and `targets` of one set's regressions, with a pull toward `usual`.

    `free` is their solution without it. Where that has no trend, the pull is toward none.
    """
    levels, (first, second) = len(usual), SLOPES
    squares = products[:levels][..., SLOPES, :][..., SLOPES]
    squares[..., 0, 1] = products[:levels, :, second, first]
    totals, counts = products[:levels, :, SLOPES, 0], np.maximum(products[:levels, :, :1, :1], 1)
    covariance = squares - totals[..., None] * totals[..., None, :] / counts
    weights = (covariance * usual[..., None]).sum(axis=-2)
    own = (weights * free[:levels, :, SLOPES]).sum() / ((weights * usual).sum() + 1e-3)
    multiple = np.clip(own / _WEAK, 0, 1) + max(own - _STRONG, 0) + min(own, 0)
    products, targets = products.copy(), targets.copy()
    products[:levels, :, SLOPES, SLOPES] += HOLD
    targets[:levels, :, SLOPES] += HOLD * multiple * usual
    return products, targets


# Coefficients are stored as whole multiples of 1 / STORED.
STORED = 4096

# The four penalties of `Lattice`, whose rows are levels and whose columns are size classes.
# Those of the place are firm: its chance errors would set neighbouring stations' storms apart.
_PLACE_PENALTY = (1, 300, 500, 1000)
_OUTCOME_PENALTY = (0.2, 1, 1, 5)
_SHARE_PENALTY = (0.1, 1, 1, 10)
_OWN_PENALTIES = {
    "constant": (0.01, 0.1, 0.1, 3),
    "log volume": (1, 5, 5, 30),
    "warmth": (0.25, 5, 5, 30),
    "great warmth": (0.1, 5, 5, 20),
    "heavy": (0.03, 1, 1, 10),
}
# How much a level learns from one with another number of parts.
_UNLIKE = 0.3
# Rain rates have a ceiling, so heavy short boxes split more evenly, unless the record says not.
_HEAVY_PRIOR, _SHORT = -0.35, 120
_HEAVY, _UNKNOWN = map(SHARE_TERMS.index, ("heavy", "no temperature"))


def stored(coefficients: np.ndarray) -> np.ndarray:
    """Coefficients that are in steps of 1 / STORED, as the whole numbers of the parameters."""
    return np.rint(coefficients).clip(-32000, 32000).astype(np.int16)


def stored_roots(roots: np.ndarray) -> np.ndarray:
    """Square roots of the outcomes' relative probabilities, as the bytes of the parameters."""
    return np.rint(255 * roots / roots.max(axis=-1, keepdims=True)).astype(np.uint8)


def _lattice(levels: Sequence[Step], penalties: Sequence[Sequence[float]], shares: bool) -> Lattice:
    """For draws of shares or of places. Only draws of one kind learn from each other."""
    if shares:
        kinds = [(level.parts, -1) for level in levels]
        kinds += [(level.parts, turn) for level in levels for turn in range(level.parts - 2)]
        links = [1 if a == b else _UNLIKE * (a[1] == b[1]) for a, b in pairwise(kinds)]
    else:
        kinds = [(level.parts, cut) for level in levels for cut in range(level.parts - 1)]
        links = [a == b for a, b in pairwise(kinds)]
    return Lattice(np.array(links, float), np.ones(SIZES - 1), np.transpose(penalties))


@dataclass(frozen=True)
class Products:
    """Sums of products over (set, draw, turn, size, packed triangle of terms and value)."""

    sums: np.ndarray
    terms: tuple[str, ...]
    levels: Sequence[Step]
    usual_slopes: np.ndarray | None = None  # see `warmth_trend`

    @classmethod
    def zeros(cls, sets: int, levels: Sequence[Step], terms: tuple[str, ...]) -> "Products":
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
            _OWN_PENALTIES.get(term, _SHARE_PENALTY) if shares else _PLACE_PENALTY
            for term in self.terms
        ]
        lattice, prior = _lattice(self.levels, penalties, shares), np.zeros((draws, 1, width))
        if shares:
            prior[..., 0] = 0.5
            short = [level.wettest for level in self.levels if level.minutes <= _SHORT]
            prior[short, :, _HEAVY] = _HEAVY_PRIOR
        pull = prior * np.array(penalties)[:, 0]
        out = np.empty((sets, draws, 2, SIZES, width), np.int16)
        full, lower = np.zeros((draws, SIZES, width + 1, width + 1)), np.tril_indices(width + 1)
        for which, second in np.ndindex(sets, 2):
            full[..., lower[0], lower[1]] = self.sums[which, :, second] / SCALE**2
            system = full[..., :-1, :-1], full[..., -1, :-1] + pull
            solved = lattice.solve(*system)
            if self.usual_slopes is not None and (usual := self.usual_slopes[which]).any():
                solved = lattice.solve(*held(usual, solved, *system))
            if shares:
                _as_on_a_usual_day(solved, full[..., :-1, 0])
            out[which, :, second] = stored(solved * STORED)
        return out

    def means(self, which: int) -> np.ndarray:
        """Of one set's terms, over (draw, turn, size, term). An empty class takes the one below."""
        with_constant = np.flatnonzero(np.tril_indices(len(self.terms))[1] == 0)
        totals = self.sums[which][..., with_constant] / SCALE**2
        for size in range(SIZES):
            totals[:, :, size] += totals[:, :, size - 1] * (size > 0)
            totals[:, :, size] /= np.maximum(totals[:, :, size, :1], 1)
        return totals


def _as_on_a_usual_day(coefficients: np.ndarray, totals: np.ndarray) -> None:
    """Give a day without a temperature the mean of what all days add to boxes of its kind."""
    terms = [*SLOPES, _UNKNOWN]
    added = (coefficients[..., terms] * totals[..., terms]).sum(axis=-1)
    coefficients[..., _UNKNOWN] = (added + coefficients[..., _UNKNOWN]) / (totals[..., 0] + 1)


def distributions(sums: np.ndarray, levels: Sequence[Step]) -> np.ndarray:
    """Probabilities over (set, draw, size, knot, outcome), from the sums of `add_outcomes`."""
    draws, knots = sums.shape[1], np.arange(KNOTS)
    # Without any data, a share has a beta distribution around the value of its knot.
    mean = KNOT_SHARES.clip(0.01, 0.99)[:, None]
    prior = np.diff(betainc(4 * mean, 4 - 4 * mean, STARTS.astype(np.float64)))
    lattice = _lattice(levels, [_OUTCOME_PENALTY] * KNOTS, shares=True)
    out = np.empty((*sums.shape[:-1], OUTCOMES), np.float32)
    for which, own in enumerate(sums):
        counts, shared = own[..., :-1] / (2 * SCALE**2), own[..., -1] / (2 * SCALE**2)
        products = np.zeros((draws, SIZES, KNOTS, KNOTS))
        products[..., knots, knots] = counts.sum(axis=-1) - shared - np.roll(shared, 1, axis=-1)
        products[..., knots[1:], knots[:-1]] = shared[..., :-1]
        solved = lattice.solve(products, counts + _OUTCOME_PENALTY[0] * prior)
        below = solved.cumsum(axis=-1).clip(0, 1)
        # Least squares can go below zero. Cutting off the probabilities would fatten the tails.
        rising = np.maximum.accumulate(below, axis=-1)
        rising += np.minimum.accumulate(below[..., ::-1], axis=-1)[..., ::-1]
        out[which] = _tilted(np.diff(rising / 2, axis=-1, prepend=0), solved @ SHARES)
    return out


def _tilted(probabilities: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The distributions with their weight shifted linearly toward the given means."""
    for _ in range(4):
        own = probabilities @ SHARES
        apart = SHARES - own[..., None]
        slope = (mean - own) / ((probabilities * apart * apart).sum(axis=-1) + 1e-4)
        probabilities = probabilities * (1 + slope.clip(-0.9, 0.9)[..., None] * apart)
    return probabilities
