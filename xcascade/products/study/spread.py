"""Where the uncertainty of the future depths comes from, source by source."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xcascade.disaggregation.fit import fit
from xcascade.errors import InputError
from xcascade.products.design_table import AXES, format_axis_value, redescribe
from xcascade.products.study.gauge import Gauge, Route
from xcascade.products.study.request import Journal

# The runs' median change factor under some parameters.
Factor = Callable[[xr.Dataset], xr.DataArray]
# The lowest and the highest ratio to the answer, by source.
Ratios = dict[str, tuple[xr.DataArray, xr.DataArray]]

_PARTS = 3
_FEWEST_YEARS = 2  # of a part
_OTHER = "classes"


def of_table(today: xr.Dataset, margin: xr.DataArray, members: xr.Dataset, at: dict) -> Ratios:
    """What the answer itself shows `at` one duration and return period."""
    today, members = today.sel(at, drop=True), members.sel(at, drop=True)
    margin = margin.sel(duration=at["duration"], drop=True)
    factor = members["factor"]
    median = factor.median("member")
    logs = (members / factor).map(np.log)
    below, above = (
        np.exp(sign * (logs[name] ** 2).mean("member") ** 0.5)
        for sign, name in ((-1, "factor_lower"), (1, "factor_upper"))
    )
    depth = today["depth"]
    found: dict = {
        "record": (today["depth_lower"] / depth, today["depth_upper"] / depth),
        "route": (np.exp(-margin), np.exp(margin)),
        "weather": (below, above),
        "runs": (factor.min("member") / median, factor.max("member") / median),
    }
    absent = {"route": not margin.any(), "runs": factor.sizes["member"] < 2}
    absent["record"] = found["record"][0].isnull().all()
    return {name: pair for name, pair in found.items() if not absent.get(name)}


def of_refits(
    route: Route, gauge: Gauge, params: xr.Dataset, seed: int, factor: Factor, journal: Journal
) -> Ratios:
    """What other fits make of the same runs."""
    whole, warmth, found = factor(params), gauge.warmth(), {}
    if route.given is not None:
        journal.left_out.append("The spread from the fit's record: it was not made here.")
    elif gauge.paired_years < _PARTS * _FEWEST_YEARS * 0.95:
        journal.left_out.append("The spread from the fit's record: it is too short to divide.")
    else:
        paired = gauge.paired_days
        part = np.where(paired, _PARTS * (np.cumsum(paired) - 1) // paired.sum(), -1)
        records = (gauge.summed(route.step, part == number) for number in range(_PARTS))
        try:
            fits = [fit(record, temperature=warmth, generator="adaptive") for record in records]
            ratios = xr.concat(map(factor, fits), "part") / whole
            found["fit"] = ratios.min("part"), ratios.max("part")
        except InputError as error:
            journal.left_out.append(f"The spread from the fit's record. {error}")
    own = params.attrs["xcascade_generator"]
    rain = route.fine_rain(gauge, params, 1, seed).squeeze(drop=route.name != "fine").compute()
    try:
        other = fit(rain, temperature=warmth, generator=_OTHER if own != _OTHER else "adaptive")
        found["generator"] = (factor(other) / whole,) * 2
    except InputError as error:
        journal.left_out.append(f"The comparison with another generator. {error}")
    return found


def spread_table(ratios: Ratios, depth: xr.DataArray) -> xr.Dataset:
    """In % of the future `depth` of one duration and return period, over `source`."""
    event = ", ".join(format_axis_value(axis, depth[axis].item()) for axis in AXES)
    nothing, table = 0 * depth.reset_coords(drop=True), xr.Dataset()
    for side, end in enumerate(("lower", "upper")):
        ends = xr.concat([nothing + 100 * (pair[side] - 1) for pair in ratios.values()], "source")
        text = f"{end} end of the spread of the future depth of {event} from one source"
        table[f"spread_{end}"] = redescribe(ends, text, "%")
    names = np.array(list(ratios), object)
    return table.assign_coords(source=("source", names, {"long_name": "source of uncertainty"}))
