"""The cascades of Rupp et al. (2009), whose weights are functions of time scale and intensity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xcascade.cf.axes.durations import Duration, format_duration, list_minutes, to_minutes
from xcascade.cf.axes.time import DAY
from xcascade.errors import InputError, warn
from xcascade.generators.base import Arrays, Field, Options, Pass
from xcascade.generators.cascade import Cascade, Stage
from xcascade.generators.parametric.coefficients import Parametric
from xcascade.generators.parametric.intensity_fit import ADVISED_SPLITS, count, estimate
from xcascade.generators.record import Stats
from xcascade.kernels.boxes.lists import Boxes, Days, respace
from xcascade.kernels.splits.beta import quantile_table
from xcascade.kernels.splits.intensity_draws import halve_by_intensity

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

    Parameters
    ----------
    dependence
        What a split depends on: ``"none"`` (model I), the time ``"scale"`` (II), also the
        ``"intensity"`` for whether a half stays dry (III), or ``"full"``: the shares too (IV).
    time_scales
        The lengths of the halves that the fit looks at. By default all that the record shows of
        13 from 5 min to 12 h.
    wet_threshold
        A day under this many mm is left out of the fit, and its rain falls in one step.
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
            ends = -math.log(2) * np.array([1, _levels(generator.step)])
            if (params.variance_intercept.item() + params.variance_slope.item() * ends).min() <= 0:
                warn(
                    f"The variance is not positive all the way to {format_duration(generator.step)}; "
                    "where it is not, sharing sets in abruptly at the midpoint. Choose a coarser "
                    "step, or fit on a record of that step."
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
                f"Steps of {format_duration(record_step)} cannot show the time scale {format_duration(hidden[0])}; "
                f"choose from {', '.join(map(format_duration, shown))}."
            )

    def passes(self) -> Sequence[Pass]:
        return (partial(count, self.scales),)

    def estimate(self, stats: Stats) -> Arrays:
        return estimate(stats, np.array(self.scales), self.options.dependence)

    def doubts(self, params: Arrays) -> list[str]:
        doubts = []
        if (fewest := params["shared_count"].min()) < ADVISED_SPLITS:
            doubts.append(
                f"At some time scale only {fewest} boxes have rain in both halves, so the "
                "coefficients are uncertain; a longer record or pool= would help."
            )
        resolved = params["resolved_count"].mean(axis=-1).min()
        if self.options.dependence == "full" and resolved < _ADVISED_RESOLVED:
            doubts.append(
                f"Only about {resolved:.0f} boxes of each time scale hold 1 mm and are wet in both "
                "halves: too few for model IV, whose extremes may be far off either way. Give a "
                "longer record, or use pool=."
            )
        ratios = params["heavy_evenness"][:, :3] / params["observed_evenness"][:, :3]
        if self.options.dependence == "intensity" and np.median(ratios) < 0.7:
            doubts.append(
                "Heavy rain in this record splits far less evenly than the rest, which model III "
                "cannot follow: its short extremes will be too low, perhaps by half. Check with "
                "validate, or use Intensity(dependence='full') or generator='adaptive'."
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
        log_scale = -math.log(2) * np.arange(1, _levels(self.step) + 1)[:, None]

        def along(name: str) -> np.ndarray:
            return params[f"{name}_intercept"] + params[f"{name}_slope"] * log_scale

        if "midpoint_slope" in params:
            steepness = np.maximum(along("variance"), _LEAST_VARIANCE) ** -0.5
            score = -along("midpoint") * steepness
        else:
            sharing = params["sharing"] if "sharing" in params else along("sharing")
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
        def halves(start: int, boxes: Boxes, noise: np.ndarray, out: Boxes) -> int:
            nearest = tables[min(round(math.log2(start)), len(tables) - 1)]
            return halve_by_intensity(
                boxes, noise, days.set, np.float32(start / 24), nearest, quantile_table(), out
            )

        levels, wanted = _levels(step * per_day), DAY // step
        starts = [per_day << level for level in range(levels)]
        common = math.gcd(per_day << levels, wanted)
        group, steps = (per_day << levels) // common, wanted // common
        return [
            *(Stage(partial(halves, start), 2 * start, reach=0) for start in starts),
            Stage(lambda boxes, _, out: respace(boxes, group, steps, out), wanted, 0, False),
        ]


def _levels(step: int) -> int:
    """The halvings of a day that lead to boxes shorter than a step."""
    return (DAY // step).bit_length()
