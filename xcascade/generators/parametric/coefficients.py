"""What the generators with a few coefficients and no temperature have in common.

`Parametric` is their base class. The functions are small least-squares fits, each for many sets of
parameters at once: the sets lie along the first axis, and the points along the last.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import xarray as xr

from xcascade.errors import InputError, UnsuitableParametersWarning, warn
from xcascade.generators.base import Arrays, Generator, Options
from xcascade.generators.parameter_format import build_parameters
from xcascade.kernels.splits.parametric import LEAST_SHAPE, MOST_SHAPE

# Fractions and logarithms are summed as whole numbers of 1 / FIXED, so that sums are exact.
FIXED = 2**20
_ENOUGH = 100  # splits, from which an estimate has its full weight


def sum_by_index(
    flat: np.ndarray, shape: tuple[int, ...], values: np.ndarray | None = None
) -> np.ndarray:
    """Counts, or sums of rounded `values`, by flat index."""
    out = np.zeros(shape, np.int64)
    np.add.at(out.reshape(-1), flat, 1 if values is None else np.rint(values).astype(np.int64))
    return out


def weigh_by_count(counts: np.ndarray) -> np.ndarray:
    """Equal weights for estimates, except for those that rest on few splits."""
    return np.minimum(counts / _ENOUGH, 1)


def unevenness(first: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """(2 x - 1)² for the first half's share x, in units of 1 / FIXED."""
    return (2 * first / volume - 1) ** 2 * FIXED


def fit_beta_shape(total: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The shape r of a symmetric beta distribution, by the method of moments.

    Its mean of (2 x - 1)² is 1 / (2 r + 1). `total` sums `unevenness` over `counts` splits.
    """
    return np.clip((counts * FIXED / np.maximum(total, 1) - 1) / 2, LEAST_SHAPE, MOST_SHAPE)


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean along the last axis; 0 where nothing has weight."""
    return (weights * values).sum(-1) / np.maximum(weights.sum(-1), 1e-300)


def fit_line(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slope and intercept of a straight line, by weighted least squares along the last axis.

    A single point gives a level line.
    """
    centre = weighted_mean(x, weights)
    offset = x - centre[..., None]
    slope = weighted_mean(offset * y, weights) / np.maximum(weighted_mean(offset**2, weights), 1e-6)
    return slope, weighted_mean(y, weights) - slope * centre


def fit_linear(terms: np.ndarray, y: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    """Ridge regression: the coefficients (X' W X + ridge I)^-1 X' W y, over (set, term).

    The `terms` X are over (set, term, point).
    """
    weighted = terms * weights[:, None]
    normal = np.einsum("sip,sjp->sij", weighted, terms) + ridge * np.eye(terms.shape[1])
    return np.linalg.solve(normal, (weighted * y[:, None]).sum(-1)[..., None])[..., 0]


def fit_nonlinear(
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
        change = fit_linear(derivatives, y - values, weights, ridge=1e-4)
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
                "not used and warming acts only through the daily amounts.",
                "Leave temperature= out, or choose generator='classes' or 'adaptive'.",
                kind=UnsuitableParametersWarning,
            )
        super().__init__(options, predictor=None, record_step=record_step)
        self.step = max(record_step, STEPS[0])

    def steps(self) -> Sequence[int]:
        """The steps in minutes that the generator can make, the finest first."""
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
        if mismatched := sorted(set(needed) ^ set(coefficients)):
            fault = "missing" if mismatched[0] in needed else "not a coefficient"
            raise InputError(f"'{mismatched[0]}' is {fault}; this model takes {', '.join(needed)}.")
        arrays: dict[str, Any] = {"valid_days": 0, "wet_days": 0}
        arrays |= dict.fromkeys(("cold_limit", "warm_limit", "heavy_limit"), np.float32(np.nan))
        given = {}
        for name, field in fields.items():
            axes = [labels[dim] for dim in field.dims]
            shape = tuple(len(axis[1] if isinstance(axis, tuple) else axis) for axis in axes)
            given[name] = _to_numbers(name, coefficients.get(name, 0), field.dims, shape).astype(
                field.dtype
            )
        self.check(given)
        for name in (name for name in needed if name.endswith("_probability")):
            if (given[name] < 0).any() or (abs(given[name].sum(axis=-1) - 1) > 1e-3).any():
                raise InputError(f"'{name}' must hold probabilities that sum to 1.")
        built = build_parameters(self, arrays | given)
        title = f"Parameters of the '{self.name}' generator, from given coefficients"
        return built.assign_attrs(Conventions="CF-1.11", title=title)


def _to_numbers(name: str, value: Any, dims: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray:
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
