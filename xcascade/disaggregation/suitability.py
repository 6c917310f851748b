"""Warnings that parameters do not suit the rain that they are used on."""

import threading

import numpy as np
import xarray as xr

from xcascade.cf.grid import cell_size, great_circle_km, lat_lon, unit_vectors
from xcascade.cf.provenance import is_synthetic
from xcascade.cf.series import Series
from xcascade.errors import UnsuitableParametersWarning, warn
from xcascade.generators.parameters import Parameters

# A shorter stretch of a long series is not judged: one hot summer would pass for another climate.
_JUDGED_DAYS = 5 * 365
# A cell is warned of if this share of its rain falls on at least so many days that are too heavy,
# or too warm or too cold by over so many K. Strong warming alone stays below it.
_FAR_SHARE, _FAR_DAYS, _FAR_KELVIN = 0.25, 5, 2.0
_FAR_KM = 1000.0  # Beyond this, storms may be of another climate.
_REMEDY = "Fit on a record from this climate, or check the depths against a local table."
_LOCK = threading.Lock()


def valid_area(cells: xr.DataArray, margin: float = _FAR_KM) -> list[float] | None:
    """Latitude, longitude and radius in km of the circle that parameters of `cells` may serve."""
    points = _list_places(cells)
    if not len(points):
        return None
    x, y, z = points.mean(axis=0)
    lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(2)
    radius = great_circle_km(unit_vectors(lat, lon), points).max() + margin
    return [float(lat), float(lon), float(radius.round())]


def _list_places(cells: xr.DataArray) -> np.ndarray:
    """The known places as unit vectors."""
    if (place := lat_lon(cells)) is None:
        return np.empty((0, 3))
    points = unit_vectors(*(axis.values for axis in xr.broadcast(*place))).reshape(-1, 3)
    return points[np.isfinite(points).all(axis=1)]


def _warn(cause: str, remedy: str = _REMEDY) -> None:
    advice = remedy if remedy == _REMEDY else ""
    warn(cause, remedy, kind=UnsuitableParametersWarning, advice=advice)


def warn_of_origin(params: Parameters, rain: Series) -> None:
    """Warn of parameters from synthetic rain, from cells of another size, or from far away."""
    attrs = params.dataset.attrs
    if is_synthetic(attrs) and not rain.synthetic:
        _warn(
            "The parameters were fitted on synthetic rain, such as that of the demo, so the "
            "results say nothing about a real place.",
            "Fit on a real record, or use 'central_europe'.",
        )
    fitted, size = attrs.get("cell_size"), cell_size(rain.cells)
    if isinstance(fitted, float | np.floating) and size and not 0.499 <= fitted / size <= 2.004:
        _warn(
            f"The parameters were fitted on cells of {fitted:.3g} km, but these have a cell "
            f"size of {size:.3g} km, and rain is peakier on small cells.",
            "Coarsen the radar to the model's cells before the fit.",
        )
    area = np.asarray(attrs.get("valid_area", ()))
    if area.shape == (3,) and area.dtype.kind in "fiu":
        km = great_circle_km(unit_vectors(area[0], area[1]), _list_places(rain.cells)).max(
            initial=0
        )
        if km > area[2]:
            _warn(
                f"The parameters are meant for the climate within {area[2]:,.0f} km of latitude "
                f"{area[0]:g}, longitude {area[1]:g}, but this rain lies up to {km:,.0f} km from "
                f"there."
            )


def warn_of_hours(generator: str, step: int) -> None:
    """Warn of a generator that is right from days only because the errors of its levels cancel."""
    if generator == "classes" and step <= 60:
        _warn(
            "The generator 'classes' splits heavy hours too evenly: depths of 5 to 30 min come out "
            "up to 25 % too low.",
            "Fit with generator='adaptive', or use 'central_europe'.",
        )


def warn_of_distance(distance: xr.DataArray | xr.Variable | None, max_distance: float) -> None:
    """Warn of one gauge's parameters, which serve every cell however far, in another region."""
    if distance is not None and (far := distance.values > max(max_distance, _FAR_KM)).any():
        _warn(
            f"The parameters were fitted up to {distance.values[far].max():,.0f} km from this "
            f"rain, where storms may be quite different."
        )


class RangeWatch:
    """Sums the rain of some cells that lies outside the fitted range, as their tiles come by.

    Tiles of a grid are a month long, and no task may hold years of one. Only warnings depend on
    this state.
    """

    def __init__(self, days: int) -> None:
        """For a series of so many `days`."""
        self._enough, self._days = min(days, _JUDGED_DAYS), 0
        self._sums: np.ndarray | float = 0.0

    def see(self, rain: np.ndarray, temperature: np.ndarray, limits: np.ndarray) -> None:
        """Add daily (day, cell) values. `limits` are (3, cell): cold, warm and heavy, or NaN."""
        cold, warm, heavy = limits
        outside = ((temperature > warm) | (temperature < cold) | (rain > heavy)) & (rain > 0)
        day, cell = np.divmod(np.flatnonzero(outside), width := rain.shape[1])
        amount, celsius = rain[day, cell], temperature[day, cell]
        beyond = np.fmax(celsius - warm[cell], cold[cell] - celsius)
        far = (beyond > _FAR_KELVIN) | (amount > heavy[cell])
        parts = [np.bincount(cell, weight, width) for weight in (amount, amount * far, far)]
        seen = np.stack([np.fmax(rain, 0).sum(axis=0, dtype=float), *parts])
        with _LOCK:
            sums, days = self._sums + seen, self._days + len(rain)
            self._sums, self._days = (sums, days) if days < self._enough else (0.0, 0)
        if days >= self._enough:
            _warn_of_rain_out_of_range(sums, limits)


def _warn_of_rain_out_of_range(sums: np.ndarray, limits: np.ndarray) -> None:
    """`sums` are over (4, cell): all rain, that outside the range, that far outside, its days."""
    total, outside, far, far_days = sums
    warned = np.flatnonzero((far > _FAR_SHARE * total) & (far_days >= _FAR_DAYS))
    if not warned.size:
        return
    shares = outside[warned] / total[warned]
    # Rounded for grids, so that their tiles repeat a few messages.
    share = f"In some cells, about {round(shares.max(), 1):.0%}"
    share = share if total.size > 1 else f"{shares[0]:.0%}"
    forms = ("colder than {:.0f} °C", "warmer than {:.0f} °C", "with over {:.0f} mm")
    worst = limits[:, warned[shares.argmax()]]
    kinds = [form.format(v) for form, v in zip(forms, worst, strict=True) if np.isfinite(v)]
    _warn(
        f"{share} of the rain lies outside the range that the parameters were fitted on: it falls "
        f"on days {' or '.join(kinds)}. Short extremes may be off by a factor of two."
    )
