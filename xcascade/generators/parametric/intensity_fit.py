"""Estimating the coefficients of Rupp et al. (2009) from counts of splits."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from xcascade.cf.axes.time import DAY
from xcascade.generators.base import Arrays
from xcascade.generators.parametric import curves
from xcascade.generators.record import ObservedChunk, Stats
from xcascade.kernels.boxes.observed import PER_MM
from xcascade.kernels.splits.intensity_draws import LOG_MOST_FACTOR

ADVISED_SPLITS = 100
FACTOR = ("factor_intercept", "factor_slope", "factor_curvature")
# Boxes are counted in classes of volume, each √2 times the last; the outer ones are open.
_CLASSES, _SMALLEST = 36, 2.0**-9
# In smaller boxes the shares show a gauge's resolution rather than the rain.
_FIRST_RESOLVED = 18  # from 1 mm, four tips of a coarse gauge
_HEAVY = 0.01
_ANCHOR = 0.25


def count(scales: Sequence[int], record: ObservedChunk, known: Stats) -> Stats:
    """Sums over the wet boxes of each time scale, in classes of their volume."""
    shape, totals = (record.sets, _CLASSES), []
    for scale in scales:
        boxes, parts = record.split(2 * scale, 2)
        counted = (boxes.volume > 0) & (record.set[boxes.day] >= 0)
        volume, first = boxes.volume[counted], parts[0][counted]
        log = np.log(volume / PER_MM)
        # The offset keeps a gauge's round amounts off the edges of the classes.
        size = np.clip(log * (2 / math.log(2)) - 2 * math.log2(_SMALLEST) + 1e-3, 0, _CLASSES - 1)
        flat = record.set[boxes.day[counted]] * _CLASSES + size.astype(np.int64)
        shared = (first > 0) & (first < volume)
        totals.append(
            [
                curves.sums(flat, shape),
                curves.sums(flat, shape, log * curves.FIXED),
                curves.sums(flat[shared], shape),
                curves.sums(flat[shared], shape, curves.unevenness(first, volume)[shared]),
            ]
        )
    by_kind = np.transpose(totals, (1, 2, 0, 3))  # each over (set, time scale, class)
    return dict(zip(("boxes", "log_volume", "shared", "unevenness"), by_kind, strict=True))


def estimate(stats: Stats, scales: np.ndarray, dependence: str) -> Arrays:
    """The coefficients of one model. Each time scale weighs the same, as in the paper."""
    log_scale = np.log(scales / DAY)
    boxes, shared = stats["boxes"].sum(-1), stats["shared"].sum(-1)
    sharing = shared / np.maximum(boxes, 1)
    shape = curves.beta_shape(stats["unevenness"].sum(-1), shared)
    from_top = np.cumsum(stats["shared"][..., ::-1], axis=-1)[..., ::-1] - stats["shared"]
    heavy = from_top < np.maximum(_HEAVY * shared, ADVISED_SPLITS)[..., None]
    found = {
        "split_count": boxes,
        "shared_count": shared,
        "resolved_count": stats["shared"][..., _FIRST_RESOLVED:].sum(-1),
        "observed_evenness": shape,
        "heavy_evenness": curves.beta_shape(
            (stats["unevenness"] * heavy).sum(-1), (stats["shared"] * heavy).sum(-1)
        ),
    }
    if dependence == "none":
        found["sharing"] = curves.mean(sharing, curves.trust(boxes))
        found["evenness"] = np.where(shared.any(-1), curves.mean(shape, curves.trust(shared)), 1)
        return found
    exponent, log_shape = curves.line(log_scale, np.log(shape), curves.trust(shared))
    log_volume = stats["log_volume"] / np.maximum(stats["boxes"], 1) / curves.FIXED
    log_intensity = log_volume + np.log(30 / scales)[:, None]
    if dependence == "scale":
        found["sharing_slope"], found["sharing_intercept"] = curves.line(
            log_scale, sharing, curves.trust(boxes)
        )
    else:
        found |= _sharing_curves(stats, log_scale, log_intensity)
    if dependence == "full":
        exponent, log_shape, factor = _shape_curves(
            stats, log_scale, log_intensity, np.log(shape), exponent
        )
        found |= zip(FACTOR, factor.T, strict=True)
    return found | {"evenness": np.exp(log_shape), "evenness_exponent": exponent}


def _sharing_curves(stats: Stats, log_scale: np.ndarray, log_intensity: np.ndarray) -> Arrays:
    """The lines of midpoint and variance, fitted to the classes of all time scales at once.

    They are fitted by their two ends, the variance's as logarithms, so it is positive between.
    """
    boxes, sets = stats["boxes"], len(log_intensity)
    per_scale = boxes.sum(-1, keepdims=True)
    weights = (boxes / np.maximum(per_scale, 1) * curves.trust(per_scale)).reshape(sets, -1)
    sharing = (stats["shared"] / np.maximum(boxes, 1)).reshape(sets, -1)
    x, span = log_intensity.reshape(sets, -1), log_scale[-1] - log_scale[0]
    coarse = np.repeat((log_scale - log_scale[0]) / span, _CLASSES)
    mix = np.array([1 - coarse, coarse])

    def curve(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variances = np.exp(ends[:, 2:, None]) * mix
        variance = variances.sum(axis=1)
        score = (x - (ends[:, :2, None] * mix).sum(axis=1)) / np.sqrt(variance)
        density = np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
        by_midpoint = (-density / np.sqrt(variance))[:, None] * mix
        by_variance = (-density * score / (2 * variance))[:, None] * variances
        return ndtr(score), np.concatenate([by_midpoint, by_variance], axis=1)

    ends = curves.nonlinear(curve, np.tile([-1.0, -2.0, 0.0, 1.0], (sets, 1)), sharing, weights)
    found = {}
    for name, (fine, last) in (("midpoint", ends[:, :2].T), ("variance", np.exp(ends[:, 2:].T))):
        found[f"{name}_slope"] = slope = (last - fine) / span
        found[f"{name}_intercept"] = fine - slope * log_scale[0]
    return found


def _shape_curves(
    stats: Stats,
    log_scale: np.ndarray,
    log_intensity: np.ndarray,
    log_shape: np.ndarray,
    exponent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """H, ln r0 and (c0, c1, c2), from `log_shape` and `exponent` for all intensities together.

    H is fitted anew with the factor, since intensity itself changes with the time scale.
    """
    sets, trusted = len(log_shape), curves.trust(stats["shared"].sum(-1))
    shared, uneven = (stats[name][..., _FIRST_RESOLVED:] for name in ("shared", "unevenness"))
    weights = curves.trust(np.where(shared >= 10, shared, 0)).reshape(sets, -1)
    y = np.log(curves.beta_shape(uneven, shared)).reshape(sets, -1)
    x = log_intensity[..., _FIRST_RESOLVED:].reshape(sets, -1)
    scale = np.broadcast_to(np.repeat(log_scale, _CLASSES - _FIRST_RESOLVED), x.shape)
    powers = np.stack([np.ones_like(x), x, x**2], axis=1)
    centre = curves.mean(log_scale, trusted)
    offset, middle = scale - centre[:, None], curves.mean(log_shape, trusted)
    # Only the cap tells r0 from c0. One more point holds r0 near the shape of all splits.
    y, weights = np.column_stack([y, middle]), np.column_stack([weights, np.full(sets, _ANCHOR)])

    def curve(c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = (c[:, 2:, None] * powers).sum(axis=1)
        values = c[:, :1] + c[:, 1:2] * offset + np.minimum(factor, LOG_MOST_FACTOR)
        terms = np.zeros((sets, 5, y.shape[1]))
        terms[:, 0], terms[:, 1, :-1] = 1, offset
        terms[:, 2:, :-1] = powers * (factor < LOG_MOST_FACTOR)[:, None]
        return np.column_stack([values, c[:, 0]]), terms

    start = np.column_stack([middle, exponent, np.zeros((sets, 3))])
    best = curves.nonlinear(curve, start, y, weights, rounds=15)
    # Too few classes leave the factor to chance; such a set falls back on the time scale alone.
    best = np.where((weights.sum(-1) >= 4)[:, None], best, start)
    return best[:, 1], best[:, 0] - best[:, 1] * centre, best[:, 2:]
