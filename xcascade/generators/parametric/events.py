"""Rain events as rectangular pulses, each spread by a cascade (Pohle et al. 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import xarray as xr

from xcascade.cf.time_axis import Duration, format_duration, to_minutes
from xcascade.errors import InputError, UnsuitableParametersWarning, warn
from xcascade.generators.base import Arrays, Batch, Field, Options, Pass, Stats
from xcascade.generators.parametric.coefficients import Parametric
from xcascade.generators.parametric.event_fit import (
    LONGEST_MIN_DRY,
    EventFit,
    box_minutes,
    fine_weight,
)
from xcascade.generators.parametric.pulses import DailyPulses, PulseModel
from xcascade.kernels.splits import parametric as kernels
from xcascade.kernels.splits.parametric import Pulses, quantile_table

_CASCADES = {
    "free": (kernels.FREE, "C1"),
    "unbroken": (kernels.UNBROKEN, "C2"),
    "constrained": (kernels.CONSTRAINED, "C3"),
}
_TILE_DAYS = 2**14
_ADVISED_EVENTS = 200
# With a shorter minimum dry period, in hours, many days hold several events.
_ONE_A_DAY = 6
# An amount that is the threshold, but for a change of units, counts as wet.
_TOLERANCE = 1 - 1e-5


@dataclass(frozen=True, kw_only=True)
class Events(Options):
    """Options of the ``"events"`` generator (Pohle et al. 2018).

    Args:
        cascade: How an event is spread: ``"free"`` may leave any half dry (C1), ``"unbroken"``
            none (C2), and ``"constrained"`` any but those that hold the event's two ends (C3).
        min_dry: The shortest dry period that parts two events. By default it is found from the
            record.
        wet_threshold: A day under this many mm is dry in the fit, and its rain falls in one step.
    """

    cascade: Literal["free", "unbroken", "constrained"] = "constrained"
    min_dry: Duration | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cascade not in list(_CASCADES):
            listed = ", ".join(f"{name!r} ({letter})" for name, (_, letter) in _CASCADES.items())
            raise InputError(f"cascade={self.cascade!r} is not supported; choose from {listed}.")
        if self.min_dry is not None:
            if to_minutes(self.min_dry) > LONGEST_MIN_DRY:
                raise InputError(
                    f"min_dry={self.min_dry!r} is too long; the most is "
                    f"{format_duration(LONGEST_MIN_DRY)}."
                )
            object.__setattr__(self, "min_dry", to_minutes(self.min_dry))

    def parameters(self, *, step: Duration = "1h", **coefficients: Any) -> xr.Dataset:
        """Parameters as `fit` returns them, from coefficients that hold down to `step`."""
        if self.min_dry is not None:
            raise InputError("min_dry is an option of the fit; give min_dry_period (h) alone here.")
        return EventsGenerator(self, predictor=None, record_step=to_minutes(step)).given(
            coefficients
        )


class EventTables(NamedTuple):
    """What a simulation needs: the pulses, and the cascade by set and length of the box."""

    model: PulseModel
    daily: DailyPulses
    splits: np.ndarray
    thresholds: np.ndarray


class EventsGenerator(Parametric[Events]):
    """Works at the step of the fit; coarser steps are sums of those."""

    name = "events"
    options_type = Events
    limits: ClassVar = {
        "min_dry_period": (0.01, LONGEST_MIN_DRY / 60),
        "mean_dry_period": (0.01, 1e5),
        "mean_duration": (0.01, 8766),
        "intensity_shape": (1e-4, 1e4),
        "intensity_scale": (1e-12, 1e3),
        "transition_rate": (1e-4, 1e4),
        "transition_sharpness": (1, 20),
        "evenness": (1e-9, 1e9),
        "evenness_decay": (-15, 15),
        "volume_threshold": (0, 1e9),
        "volume_exponent": (-15, 15),
    }

    def __init__(self, options: Events, *, predictor: str | None, record_step: int) -> None:
        super().__init__(options, predictor=predictor, record_step=record_step)
        given = None if options.min_dry is None else to_minutes(options.min_dry)
        if given is not None and given < self.step:
            raise InputError(
                f"min_dry is {format_duration(given)}, less than a step of "
                f"{format_duration(self.step)}. Write it with its unit, such as '6h'."
            )
        self._fit = EventFit(self.step, None if given is None else -(-given // self.step))

    @property
    def fit_halo(self) -> None:
        return None

    def passes(self) -> Sequence[Pass]:
        return self._fit.dry_spells, self._fit.durations, self._fit.intensities

    def estimate(self, stats: Stats) -> Arrays:
        return self._fit.estimate(stats)

    def doubts(self, params: Arrays) -> list[str]:
        doubts = []
        if (fewest := params["event_count"].sum(axis=-1).min()) < _ADVISED_EVENTS:
            doubts.append(
                f"A record holds only {fewest} events that no gap touches, so the coefficients are "
                "uncertain, or NaN with fewer than 2. A longer record, or pooled cells, would help."
            )
        capped = params["min_dry_period"] * 60 > LONGEST_MIN_DRY - self.step / 2
        if self.options.min_dry is None and capped.any():
            doubts.append(
                f"No minimum dry period up to {format_duration(LONGEST_MIN_DRY)} makes the events "
                "of this record independent, as happens with a dry season; that much is used. The "
                "generator's option min_dry sets another."
            )
        return doubts

    def fields(self) -> dict[str, Field]:
        classes, box = ("duration_class",), ("position", "volume_class")
        split = (*box, "split")
        described = {
            "min_dry_period": ((), "shortest dry period between events", "h"),
            "mean_dry_period": ((), "mean dry period between events", "h"),
            "mean_duration": ((), "mean duration of events", "h"),
            "intensity_shape": (classes, "gamma shape of an event's mean intensity", "1"),
            "intensity_scale": (classes, "gamma scale of an event's mean intensity", "mm h-1"),
            "fine_probability": (split, "P0: probability of the split in the shortest boxes", "1"),
            "coarse_probability": (split, "Pinf: the same in the longest boxes", "1"),
            "transition_rate": (box, "s: inverse of the box length where they change", "h-1"),
            "transition_sharpness": (box, "n: how sharply they change", "1"),
            "evenness": (box, "a0: shape of the beta distribution of shares in a box of 1 h", "1"),
            "evenness_decay": (box, "H: its power of the inverse box length", "1"),
            "volume_threshold": (box[:1], "volume above which a box of 1 h is high", "mm"),
            "volume_exponent": (box[:1], "its power of the box length", "1"),
        }
        return {
            **{
                name: Field(dims, "float32", text, units)
                for name, (dims, text, units) in described.items()
            },
            "event_count": Field(classes, "int64", "events observed", needed=False),
            "split_count": Field((*split, "box"), "int64", "splits observed", needed=False),
        }

    def labels(self) -> dict[str, Any]:
        length = {"long_name": "length of the halved box in minutes"}
        return {
            "duration_class": ["shortest", "short", "long", "longest"],
            "position": ["isolated", "starting", "ending", "enclosed"],
            "volume_class": ["low", "high"],
            "split": ["0/1", "1/0", "x/(1-x)"],
            "box": ("box", box_minutes(self.step), length),
        }

    def check(self, params: Arrays) -> None:
        super().check(params)
        if (params["mean_dry_period"] < params["min_dry_period"]).any():
            raise InputError("'mean_dry_period' is less than 'min_dry_period'; both are in hours.")
        if (params["mean_duration"] * 60 < 0.999 * self.step).any():
            raise InputError(
                f"'mean_duration' is less than a step of {format_duration(self.step)}; choose a "
                "finer step."
            )

    def halo(self, step: int) -> int:
        return 1

    def tables(self, params: Arrays) -> EventTables:
        """Tabulate the sigmoids and power laws over the lengths that a box can have."""
        self.check(params)
        rows = np.arange(kernels.OCTAVES * kernels.PER_OCTAVE + 1)
        hours = (self.step / 60 * 2 ** (rows / kernels.PER_OCTAVE))[:, None, None]
        by_set = {name: values[:, None].astype(np.float64) for name, values in params.items()}
        fine = fine_weight(hours, by_set["transition_rate"], by_set["transition_sharpness"])[
            ..., None
        ]
        probabilities = by_set["fine_probability"] * fine + by_set["coarse_probability"] * (
            1 - fine
        )
        splits = probabilities / probabilities.sum(axis=-1, keepdims=True)
        splits[..., 2] = np.log(by_set["evenness"]) - by_set["evenness_decay"] * np.log(hours)
        thresholds = by_set["volume_threshold"] * hours[..., 0] ** by_set["volume_exponent"]
        model = PulseModel.of(params, self.step)
        return EventTables(
            model,
            DailyPulses(model),
            splits.reshape(len(splits), rows.size, 8, 3).astype(np.float32, order="C"),
            np.minimum(thresholds, 1e30).astype(np.float32, order="C"),
        )

    def spread(self, tables: EventTables, pulses: Pulses, step: int, out: np.ndarray) -> None:
        """Write events, in steps of the fit, into zeros (time, cell) in steps of `step`."""
        kernels.spread(
            pulses,
            _CASCADES[self.options.cascade][0],
            tables.splits,
            tables.thresholds,
            quantile_table(),
            2 * int(pulses.length.max(initial=0)),
            step // self.step,
            out,
        )

    def simulate(self, tables: EventTables, batch: Batch, step: int, out: np.ndarray) -> None:
        if tables.model.min_dry[batch.sets].min() * self.step < 60 * _ONE_A_DAY:
            warn(
                f"These parameters part events by less than {_ONE_A_DAY} h, but a day's rain is "
                "made one event, so depths over hours may be too high.",
                "Fit with a longer minimum dry period, such as Events(min_dry='12h').",
                kind=UnsuitableParametersWarning,
            )
        least = np.float32(self.options.wet_threshold * _TOLERANCE)
        length, last = max(_TILE_DAYS // batch.rain.shape[1], 1), batch.wanted.stop
        for start in range(batch.wanted.start, last, length):
            pulses = tables.daily.within(batch, slice(start, min(start + length, last)), least)
            self.spread(tables, pulses, step, out)
