"""What the generators with a few coefficients and no temperature have in common."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import xarray as xr

from xcascade.errors import InputError, warn
from xcascade.generators.base import Arrays, Generator, Options
from xcascade.generators.parameter_format import build_parameters

STEPS = (5, 10, 15, 30, 60)

_O = TypeVar("_O", bound=Options)


class Parametric(Generator[_O]):
    """A generator whose parameters can also be written down by hand."""

    knows_temperature: ClassVar[bool] = False
    # The least and the most that a coefficient can be.
    limits: ClassVar[Mapping[str, tuple[float, float]]]

    def __init__(self, options: _O, *, predictor: str | None, record_step: int) -> None:
        if record_step not in (1, *STEPS):
            raise InputError(
                f"The '{self.name}' generator works with steps of 1, 5, 10, 15, 30 or 60 min, not "
                f"{record_step}. Sum the record to one of these."
            )
        if predictor is not None:
            warn(
                f"The '{self.name}' generator does not depend on temperature, so {predictor} is "
                "not used and warming acts only through the daily amounts. Leave temperature= "
                "out, or choose generator='classes' or 'adaptive'."
            )
        super().__init__(options, predictor=None, record_step=record_step)
        self.step = max(record_step, STEPS[0])

    def steps(self) -> Sequence[int]:
        return [step for step in STEPS if step % self.step == 0]

    def check(self, params: Arrays) -> None:
        """Refuse coefficients that the model cannot have."""
        for name, (least, most) in self.limits.items():
            values = params.get(name, np.empty(0))
            if (wrong := values[(values < least) | (values > most)]).size:
                raise InputError(
                    f"The coefficient '{name}' is {wrong[0]:g}, but must be from {least:g} to "
                    f"{most:g}. Check its units in the docs, or refit."
                )

    def given(self, coefficients: Mapping[str, Any]) -> xr.Dataset:
        """One set of parameters from a number, or an array, for each needed field."""
        fields, labels = self.fields(), self.labels()
        needed = [name for name, field in fields.items() if field.needed]
        if odd := sorted(set(needed) ^ set(coefficients)):
            raise InputError(
                f"'{odd[0]}' is {'missing' if odd[0] in needed else 'not a coefficient'}; this "
                f"model takes {', '.join(needed)}."
            )
        arrays: dict[str, Any] = {"valid_days": 0, "wet_days": 0}
        arrays |= dict.fromkeys(("cold_limit", "warm_limit", "heavy_limit"), np.float32(np.nan))
        own = {}
        for name, field in fields.items():
            axes = [labels[dim] for dim in field.dims]
            shape = tuple(len(axis[1] if isinstance(axis, tuple) else axis) for axis in axes)
            own[name] = _numbers(name, coefficients.get(name, 0), field.dims, shape).astype(
                field.dtype
            )
        self.check(own)
        for name in (name for name in needed if name.endswith("_probability")):
            if (own[name] < 0).any() or (abs(own[name].sum(axis=-1) - 1) > 1e-3).any():
                raise InputError(f"'{name}' must hold probabilities that sum to 1.")
        built = build_parameters(self, arrays | own)
        title = f"Parameters of the '{self.name}' generator, from given coefficients"
        return built.assign_attrs(Conventions="CF-1.11", title=title)


def _numbers(name: str, value: Any, dims: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray:
    try:
        if isinstance(value, xr.DataArray) and value.ndim:
            value = value.transpose(*dims)
        numbers = np.broadcast_to(np.asarray(value, np.float64), shape)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not (abs(numbers) < 1e30).all():
        wanted = f"numbers over {dict(zip(dims, shape, strict=True))}" if dims else "one number"
        raise InputError(f"The coefficient '{name}' must be {wanted}, and finite.")
    return numbers
