"""Generators fitted on some days of a record and run on others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from xcascade.cf.axes.durations import Duration, format_duration, to_minutes
from xcascade.cf.series import Series
from xcascade.chunking.graph import Chunks, rechunk
from xcascade.disaggregation.disaggregate import disaggregate_series
from xcascade.disaggregation.fit import Pool, fit_series
from xcascade.disaggregation.simulation import Simulation
from xcascade.errors import InputError
from xcascade.generators import parameters, resolve
from xcascade.generators.base import Options
from xcascade.validate.days import either, only
from xcascade.validate.measures.compared_rain import Supply

Generators = str | Options | Iterable[str | Options] | Mapping[str, str | Options]


def by_label(generators: Generators) -> dict[str, Options]:
    """The options of each generator, under the label that it has in the report."""
    if isinstance(generators, Mapping):
        pairs = [(str(label), resolve(one)[1]) for label, one in generators.items()]
    else:
        single = isinstance(generators, str) or not isinstance(generators, Iterable)
        listed: Any = [generators] if single else generators
        pairs = [(_label(options), options) for _, options in map(resolve, listed)]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("Name each generator once, such as generator=['classes', 'adaptive'].")
    return dict(pairs)


def _label(options: Options) -> str:
    default, name = type(options)(), type(options).__name__.lower()
    own = {field.name: getattr(options, field.name) for field in fields(options)}
    changed = [f"{key}={value}" for key, value in own.items() if value != getattr(default, key)]
    return f"{name}({', '.join(changed)})" if changed else name


@dataclass(frozen=True)
class GeneratorTrials:
    """A record, and the generators that are tried on it."""

    fine: Series
    daily: Series
    temperature: Series | None
    generators: dict[str, Options]
    pool: Pool
    coherent: bool
    samples: range
    seed: int

    def step(self, wanted: Duration | None) -> int:
        """The finest step that the record can be summed to and that every generator makes."""
        own, common = self.fine.axis.step, set(range(1, 1440))
        for kind, options in map(resolve, self.generators.values()):
            warmth = self.temperature if options.use_temperature else None
            predictor = None if warmth is None else str(warmth.data.name)
            common &= set(kind(options, predictor=predictor, record_step=own).steps())
        steps = sorted(step for step in common if step % own == 0)
        if not steps or (wanted is not None and to_minutes(wanted) not in steps):
            raise InputError(
                f"The steps that these generators make and that a record of {format_duration(own)} can "
                f"be summed to are: {', '.join(map(format_duration, steps)) or 'none'}. Choose one of "
                "them as step=, or other generators."
            )
        return steps[0] if wanted is None else to_minutes(wanted)

    def in_sample(self, step: int) -> dict[str, Supply]:
        """Fitted on all days."""
        return self._fitted(self.fine, step)

    def fitted_on(self, keep: Any, which: str, step: int) -> dict[str, Supply]:
        """Fitted on the days of `keep` alone."""
        try:
            return self._fitted(only(self.fine, keep), step)
        except InputError as error:
            raise InputError(f"In the fit on {which}: {error}") from error

    def across_years(self, step: int) -> dict[str, Supply]:
        """Each year from the fit on the years of the other parity."""
        odd = self.fine.axis.years() % 2 == 1
        if odd[self.fine.present].all() or not odd[self.fine.present].any():
            raise InputError(
                "Scoring fits on odd years to test on even ones and the other way round, but the "
                "record has only one kind. Give more years, or pass in_sample=True."
            )
        from_even = self.fitted_on(~odd, "the even years", step)
        from_odd = self.fitted_on(odd, "the odd years", step)
        return {name: _joined(odd, from_even[name], from_odd[name]) for name in self.generators}

    def _fitted(self, fine: Series, step: int) -> dict[str, Supply]:
        extra: dict[str, Any] = {"coherent": True} if self.coherent else {}
        return {
            label: self._supply(
                parameters.load_parameters(
                    fit_series(fine, self.temperature, generator=options, pool=self.pool, **extra)
                ),
                step,
            )
            for label, options in self.generators.items()
        }

    def _supply(self, params: parameters.Parameters, step: int) -> Supply:
        def supply(chunks: Chunks) -> Series:
            # Lazy even for input in memory, so that only a few samples are held at a time.
            daily = self.daily.with_values(rechunk(self.daily.data.data, chunks))
            warmth = self.temperature if params.generator.predictor else None
            run = Simulation(daily, warmth, params, seed=self.seed, step=step, max_distance=50.0)
            return disaggregate_series(run, self.samples)

        return supply


def _joined(first: np.ndarray, one: Supply, other: Supply) -> Supply:
    return lambda chunks: either(first, one(chunks), other(chunks))
