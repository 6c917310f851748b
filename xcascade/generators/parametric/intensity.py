"""The cascades of Rupp et al. (2009), whose weights are functions of time scale and intensity.

A box is halved again and again. With the probability Px, called `sharing` here, both halves are
wet. Their shares then follow a symmetric beta distribution of shape r, called `evenness`. With the
time scale t in days and the intensity I in mm/h, the paper's four models are:

- I: Px and r are constant.
- II: Px = b0 + a0 ln t, and r = r0 t^H.
- III: Px = Phi((ln I - mu) / sigma), where mu and sigma² are linear in ln t.
- IV: r is also multiplied by exp(c0 + c1 ln I + c2 (ln I)²).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from xcascade.cf.time_axis import DAY, Duration, format_duration, list_minutes, to_minutes
from xcascade.errors import InputError, UnsuitableParametersWarning, warn
from xcascade.generators.base import Arrays, Field, ObservedChunk, Options, Pass, Stats
from xcascade.generators.cascade import Cascade, Stage
from xcascade.generators.parametric.coefficients import (
    FIXED,
    Parametric,
    fit_beta_shape,
    fit_line,
    fit_nonlinear,
    sum_by_index,
    unevenness,
    weigh_by_count,
    weighted_mean,
)
from xcascade.kernels.boxes.lists import Boxes, Days, respace
from xcascade.kernels.boxes.observed import PER_MM
from xcascade.kernels.splits.parametric import LOG_MOST_FACTOR, halve_by_intensity, quantile_table

ADVISED_SPLITS = 100  # at each time scale; with fewer, the fit warns
FACTOR = ("factor_intercept", "factor_slope", "factor_curvature")
# Boxes are counted in classes of volume, each √2 times the last; the outer ones are open.
_CLASSES, _SMALLEST = 36, 2.0**-9
# In smaller boxes the shares show a gauge's resolution rather than the rain.
_FIRST_RESOLVED = 18  # from 1 mm, four tips of a coarse gauge
_HEAVY = 0.01  # the share of the boxes that count as heavy, for a warning alone
_ANCHOR = 0.25  # the weight of the point that holds r0; a well-filled class has 1


def count_splits(scales: Sequence[int], record: ObservedChunk, known: Stats) -> Stats:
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
                sum_by_index(flat, shape),
                sum_by_index(flat, shape, log * FIXED),
                sum_by_index(flat[shared], shape),
                sum_by_index(flat[shared], shape, unevenness(first, volume)[shared]),
            ]
        )
    by_kind = np.transpose(totals, (1, 2, 0, 3))  # each over (set, time scale, class)
    return dict(zip(("boxes", "log_volume", "shared", "unevenness"), by_kind, strict=True))


def estimate_coefficients(stats: Stats, scales: np.ndarray, dependence: str) -> Arrays:
    """The coefficients of one model. Each time scale weighs the same, as in the paper."""
    log_scale = np.log(scales / DAY)
    boxes, shared = stats["boxes"].sum(-1), stats["shared"].sum(-1)
    sharing = shared / np.maximum(boxes, 1)
    shape = fit_beta_shape(stats["unevenness"].sum(-1), shared)
    from_top = np.cumsum(stats["shared"][..., ::-1], axis=-1)[..., ::-1] - stats["shared"]
    heavy = from_top < np.maximum(_HEAVY * shared, ADVISED_SPLITS)[..., None]
    coefficients = {
        "split_count": boxes,
        "shared_count": shared,
        "resolved_count": stats["shared"][..., _FIRST_RESOLVED:].sum(-1),
        "observed_evenness": shape,
        "heavy_evenness": fit_beta_shape(
            (stats["unevenness"] * heavy).sum(-1), (stats["shared"] * heavy).sum(-1)
        ),
    }
    if dependence == "none":
        coefficients["sharing"] = weighted_mean(sharing, weigh_by_count(boxes))
        coefficients["evenness"] = np.where(
            shared.any(-1), weighted_mean(shape, weigh_by_count(shared)), 1
        )
        return coefficients
    exponent, log_shape = fit_line(log_scale, np.log(shape), weigh_by_count(shared))
    log_volume = stats["log_volume"] / np.maximum(stats["boxes"], 1) / FIXED
    log_intensity = log_volume + np.log(30 / scales)[:, None]
    if dependence == "scale":
        coefficients["sharing_slope"], coefficients["sharing_intercept"] = fit_line(
            log_scale, sharing, weigh_by_count(boxes)
        )
    else:
        coefficients |= _fit_sharing_curves(stats, log_scale, log_intensity)
    if dependence == "full":
        exponent, log_shape, factor = _fit_shape_curves(
            stats, log_scale, log_intensity, np.log(shape), exponent
        )
        coefficients |= zip(FACTOR, factor.T, strict=True)
    return coefficients | {"evenness": np.exp(log_shape), "evenness_exponent": exponent}


def _fit_sharing_curves(stats: Stats, log_scale: np.ndarray, log_intensity: np.ndarray) -> Arrays:
    """The lines of midpoint and variance, fitted to the classes of all time scales at once.

    They are fitted by their two ends, the variance's as logarithms, so it is positive between.
    """
    boxes, sets = stats["boxes"], len(log_intensity)
    per_scale = boxes.sum(-1, keepdims=True)
    weights = (boxes / np.maximum(per_scale, 1) * weigh_by_count(per_scale)).reshape(sets, -1)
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

    ends = fit_nonlinear(curve, np.tile([-1.0, -2.0, 0.0, 1.0], (sets, 1)), sharing, weights)
    coefficients = {}
    for name, (fine, last) in (("midpoint", ends[:, :2].T), ("variance", np.exp(ends[:, 2:].T))):
        coefficients[f"{name}_slope"] = slope = (last - fine) / span
        coefficients[f"{name}_intercept"] = fine - slope * log_scale[0]
    return coefficients


def _fit_shape_curves(
    stats: Stats,
    log_scale: np.ndarray,
    log_intensity: np.ndarray,
    log_shape: np.ndarray,
    exponent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """H, ln r0 and (c0, c1, c2), from `log_shape` and `exponent` for all intensities together.

    H is fitted anew with the factor, since intensity itself changes with the time scale.
    """
    sets, trusted = len(log_shape), weigh_by_count(stats["shared"].sum(-1))
    shared, uneven = (stats[name][..., _FIRST_RESOLVED:] for name in ("shared", "unevenness"))
    weights = weigh_by_count(np.where(shared >= 10, shared, 0)).reshape(sets, -1)
    y = np.log(fit_beta_shape(uneven, shared)).reshape(sets, -1)
    x = log_intensity[..., _FIRST_RESOLVED:].reshape(sets, -1)
    scale = np.broadcast_to(np.repeat(log_scale, _CLASSES - _FIRST_RESOLVED), x.shape)
    powers = np.stack([np.ones_like(x), x, x**2], axis=1)
    centre = weighted_mean(log_scale, trusted)
    offset, middle = scale - centre[:, None], weighted_mean(log_shape, trusted)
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
    best = fit_nonlinear(curve, start, y, weights, rounds=15)
    # Too few classes leave the factor to chance; such a set falls back on the time scale alone.
    best = np.where((weights.sum(-1) >= 4)[:, None], best, start)
    return best[:, 1], best[:, 0] - best[:, 1] * centre, best[:, 2:]


_PAPER = {"none": "I", "scale": "II", "intensity": "III", "full": "IV"}
_TIME_SCALES = (5, 10, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 720)
_LEAST_VARIANCE = 0.01
_ADVISED_RESOLVED = 300

_SCALE = {
    "sharing_intercept": "b0: probability that both halves are wet, for halves of a day's length",
    "sharing_slope": "a0: its change with ln(time scale / day)",
}
_INTENSITY = {
    "midpoint_intercept": "b_mu: ln(intensity / mm h-1) at which every other box is shared",
    "midpoint_slope": "a_mu: its change with ln(time scale / day)",
    "variance_intercept": "b_sigma: variance of the curve of sharing over ln(intensity)",
    "variance_slope": "a_sigma: its change with ln(time scale / day)",
}
_EVENNESS = {
    "evenness": "r0: shape of the beta distribution of shares, for halves of a day's length",
    "evenness_exponent": "H: its power of the time scale",
}
_FACTOR = {
    "factor_intercept": "c0: ln of the factor on the shape at 1 mm h-1",
    "factor_slope": "c1: its term in ln(intensity)",
    "factor_curvature": "c2: its term in ln(intensity) squared",
}
_COEFFICIENTS = {
    "none": {
        "sharing": "Px: probability that both halves are wet",
        "evenness": "r: shape of the beta distribution of shares",
    },
    "scale": _SCALE | _EVENNESS,
    "intensity": _INTENSITY | _EVENNESS,
    "full": _INTENSITY | _EVENNESS | _FACTOR,
}
_OBSERVED = {
    "split_count": ("int64", "wet boxes observed"),
    "shared_count": ("int64", "boxes observed with both halves wet"),
    "resolved_count": ("int64", "those of them with at least 1 mm"),
    "observed_evenness": ("float32", "shape of the beta distribution of all shares"),
    "heavy_evenness": ("float32", "the same for about the heaviest 1 % of them"),
}


@dataclass(frozen=True, kw_only=True)
class Intensity(Options):
    """Options of the ``"intensity"`` generator (Rupp et al. 2009).

    Args:
        dependence: What a split depends on: ``"none"`` (model I), the time ``"scale"`` (II), also
            the ``"intensity"`` for whether a half stays dry (III), or ``"full"``: the shares too
            (IV).
        time_scales: The lengths of the halves that the fit looks at. By default all that the
            record shows of 13 from 5 min to 12 h.
        wet_threshold: A day under this many mm is left out of the fit, and its rain falls in one
            step.
    """

    dependence: Literal["none", "scale", "intensity", "full"] = "intensity"
    time_scales: Sequence[Duration] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dependence not in list(_PAPER):
            listed = ", ".join(f"{name!r} (model {numeral})" for name, numeral in _PAPER.items())
            raise InputError(
                f"dependence={self.dependence!r} is not supported; choose from {listed}."
            )
        if self.time_scales is not None:
            scales = tuple(sorted(list_minutes(self.time_scales)))
            if len(scales) < 2 or any(DAY % (2 * scale) for scale in scales):
                raise InputError(
                    f"time_scales={self.time_scales!r} must be two or more durations that divide "
                    "12 h, such as ('1h', '3h', '12h')."
                )
            object.__setattr__(self, "time_scales", scales)

    def parameters(self, *, step: Duration = "1h", **coefficients: float) -> xr.Dataset:
        """Parameters as `fit` returns them, from coefficients that hold down to `step`."""
        generator = IntensityGenerator(self, predictor=None, record_step=to_minutes(step))
        params = generator.given(coefficients)
        if "variance_slope" in params:
            ends = -math.log(2) * np.array([1, _count_halvings(generator.step)])
            if (params.variance_intercept.item() + params.variance_slope.item() * ends).min() <= 0:
                warn(
                    "The variance is not positive all the way to "
                    f"{format_duration(generator.step)}; where it is not, sharing sets in abruptly "
                    "at the midpoint.",
                    "Choose a coarser step, or fit on a record of that step.",
                    kind=UnsuitableParametersWarning,
                )
        return params


class IntensityGenerator(Parametric[Intensity], Cascade[Intensity]):
    """Halves days until the boxes are shorter than a step, then spreads them evenly over steps."""

    name = "intensity"
    options_type = Intensity
    limits: ClassVar = {"sharing": (0, 1), "evenness": (1e-6, 1e6), "evenness_exponent": (-8, 8)}

    def __init__(self, options: Intensity, *, predictor: str | None, record_step: int) -> None:
        super().__init__(options, predictor=predictor, record_step=record_step)
        shown = [scale for scale in _TIME_SCALES if scale % self.step == 0]
        self.scales = list_minutes(options.time_scales or shown)
        if hidden := [scale for scale in self.scales if scale % record_step]:
            raise InputError(
                f"Steps of {format_duration(record_step)} cannot show the time scale "
                f"{format_duration(hidden[0])}; choose from "
                f"{', '.join(map(format_duration, shown))}."
            )

    def passes(self) -> Sequence[Pass]:
        return (partial(count_splits, self.scales),)

    def estimate(self, stats: Stats) -> Arrays:
        return estimate_coefficients(stats, np.array(self.scales), self.options.dependence)

    def doubts(self, params: Arrays) -> list[str]:
        doubts = []
        if (fewest := params["shared_count"].min()) < ADVISED_SPLITS:
            doubts.append(
                f"At some time scale only {fewest} boxes have rain in both halves, so the "
                "coefficients are uncertain. A longer record, or pooled cells, would help."
            )
        resolved = params["resolved_count"].mean(axis=-1).min()
        if self.options.dependence == "full" and resolved < _ADVISED_RESOLVED:
            doubts.append(
                f"Only about {resolved:.0f} boxes of each time scale hold 1 mm and are wet in both "
                "halves: too few for model IV, whose extremes may be far off either way. Give a "
                "longer record, or pool cells."
            )
        ratios = params["heavy_evenness"][:, :3] / params["observed_evenness"][:, :3]
        if self.options.dependence == "intensity" and np.median(ratios) < 0.7:
            doubts.append(
                "Heavy rain in this record splits far less evenly than the rest, which model III "
                "cannot follow: its short extremes will be too low, perhaps by half. Model IV "
                "or the generator 'adaptive' does better."
            )
        return doubts

    def fields(self) -> dict[str, Field]:
        described = _COEFFICIENTS[self.options.dependence]
        return {name: Field((), "float32", text) for name, text in described.items()} | {
            name: Field(("time_scale",), dtype, text, needed=False)
            for name, (dtype, text) in _OBSERVED.items()
        }

    def labels(self) -> dict[str, Any]:
        attrs = {"long_name": "length of the halves in minutes"}
        return {"time_scale": ("time_scale", self.scales, attrs)}

    def attrs(self) -> dict[str, Any]:
        return {"parameter_count": len(_COEFFICIENTS[self.options.dependence])}

    def halo(self, step: int) -> int:
        return 0

    def tables(self, params: Arrays) -> np.ndarray:
        """Over (level, set, 6), as `halve_by_intensity` reads them."""
        self.check(params)
        # In double precision, where a processor's last bit cannot reach the float32 tables.
        params = {name: values.astype(float) for name, values in params.items()}
        log_scale = -math.log(2) * np.arange(1, _count_halvings(self.step) + 1)[:, None]

        def line_over_scales(name: str) -> np.ndarray:
            return params[f"{name}_intercept"] + params[f"{name}_slope"] * log_scale

        if "midpoint_slope" in params:
            steepness = np.maximum(line_over_scales("variance"), _LEAST_VARIANCE) ** -0.5
            score = -line_over_scales("midpoint") * steepness
        else:
            sharing = params["sharing"] if "sharing" in params else line_over_scales("sharing")
            score, steepness = ndtri(np.clip(sharing, 1e-12, 1 - 1e-12)), np.zeros(1)
        log_shape = np.log(params["evenness"]) + params.get("evenness_exponent", 0) * log_scale
        columns = np.broadcast_arrays(
            score, steepness, log_shape, *(params.get(name, 0) for name in _FACTOR)
        )
        return np.stack(columns, axis=-1).astype(np.float32, order="C")

    def stages(self, tables: np.ndarray, days: Days, step: int) -> Sequence[Stage]:
        return self.stages_below(tables, days, step, 1)

    def stages_below(
        self, tables: np.ndarray, days: Days, step: int, per_day: int
    ) -> Sequence[Stage]:
        def halve(start: int, boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            nearest = tables[min(round(math.log2(start)), len(tables) - 1)]
            return halve_by_intensity(
                boxes, noise, days.set, np.float32(start / 24), nearest, quantile_table(), out
            )

        levels, wanted = _count_halvings(step * per_day), DAY // step
        starts = [per_day << level for level in range(levels)]
        common = math.gcd(per_day << levels, wanted)
        group, steps = (per_day << levels) // common, wanted // common
        return [
            *(Stage(partial(halve, start), 2 * start, reach=0) for start in starts),
            Stage(lambda boxes, _, out: respace(boxes, group, steps, out), wanted, 0, False),
        ]


def _count_halvings(step: int) -> int:
    """The halvings of a day that lead to boxes shorter than a step."""
    return (DAY // step).bit_length()
