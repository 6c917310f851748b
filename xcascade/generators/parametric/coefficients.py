"""What the generators with a few coefficients and no temperature have in common.

Small least-squares fits for many sets at once, shared by the parametric generators.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import xarray as xr

from xcascade.errors import InputError, warn
from xcascade.generators.base import Arrays, Generator, Options
from xcascade.generators.parameter_format import build_parameters
from xcascade.kernels.splits.parametric import LEAST_SHAPE, MOST_SHAPE

# Fractions and logarithms are summed as whole numbers of 1 / FIXED, so that sums are exact.
FIXED = 2**20
_ENOUGH = 100


def sums(flat: np.ndarray, shape: tuple[int, ...], values: np.ndarray | None = None) -> np.ndarray:
    """Counts, or sums of rounded `values`, by flat index."""
    out = np.zeros(shape, np.int64)
    np.add.at(out.reshape(-1), flat, 1 if values is None else np.rint(values).astype(np.int64))
    return out


def trust(counts: np.ndarray) -> np.ndarray:
    """Equal weights for estimates, except for those that rest on few splits."""
    return np.minimum(counts / _ENOUGH, 1)


def unevenness(first: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """(2 x - 1)² for the first half's share x, in units of 1 / FIXED."""
    return (2 * first / volume - 1) ** 2 * FIXED


def beta_shape(total: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The symmetric beta distribution with this sum of `unevenness`, by its variance."""
    return np.clip((counts * FIXED / np.maximum(total, 1) - 1) / 2, LEAST_SHAPE, MOST_SHAPE)


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the last axis; 0 where nothing has weight."""
    return (weights * values).sum(-1) / np.maximum(weights.sum(-1), 1e-300)


def line(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slope and intercept along the last axis. A single point gives a level line."""
    centre = mean(x, weights)
    offset = x - centre[..., None]
    slope = mean(offset * y, weights) / np.maximum(mean(offset**2, weights), 1e-6)
    return slope, mean(y, weights) - slope * centre


def linear(terms: np.ndarray, y: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    """The (set, term) factors of (set, term, point) terms; `ridge` pulls them toward 0."""
    weighted = terms * weights[:, None]
    normal = np.einsum("sip,sjp->sij", weighted, terms) + ridge * np.eye(terms.shape[1])
    return np.linalg.solve(normal, (weighted * y[:, None]).sum(-1)[..., None])[..., 0]


def nonlinear(
    curve: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    rounds: int = 25,
) -> np.ndarray:
    """Gauss-Newton with short steps. `curve` gives the values and their derivatives as terms.

    The rounds are fixed, so that a set's result does not depend on the sets beside it.
    """
    best = start
    for _ in range(rounds):
        values, derivatives = curve(best)
        change = linear(derivatives, y - values, weights, ridge=1e-4)
        best = best + change / np.maximum(2 * abs(change).max(axis=1, keepdims=True), 1)
    return best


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
