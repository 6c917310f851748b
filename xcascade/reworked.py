"""The labels of a fine series whose values were rewritten."""

from typing import Any

import xarray as xr

from xcascade.cf.durations import spelled
from xcascade.cf.find import Source, find_rain, find_time
from xcascade.cf.series import Hints, Series, labelled

_MADE_BY = ("xcascade_generator", "xcascade_options", "xcascade_seed", "predictor")


def reworked(source: Source, hints: Hints, series: Series, title: str, how: str) -> xr.Dataset:
    """`series` as `pr`, with the order of dimensions and the provenance of `source`.

    `how` is added to the attribute `xcascade_processing`.
    """
    array = find_rain(source, hints.variable)
    time = array[find_time(array, "The rain")]
    attrs: dict[str, Any] = {
        "standard_name": "lwe_thickness_of_precipitation_amount",
        "long_name": f"rain in {spelled(series.axis.step)}",
        "units": "mm",
        "cell_methods": "time: sum",
    }
    if start := series.axis.day_start:
        attrs["day_start"] = "{:02d}:{:02d}".format(*divmod(start % 1440, 60))
    if "xcascade_generator" in array.attrs:
        attrs["long_name"] = f"simulated {attrs['long_name']}"
        attrs["xcascade_generator"] = array.attrs["xcascade_generator"]
    order = ["time" if dim == time.dims[0] else dim for dim in array.dims]
    rain = xr.Variable(series.data.dims, series.data.data, attrs).transpose(*order)
    stamps = series.axis.stamps(numeric=time.dtype.kind in "fiu")
    made_by = {name: source.attrs.get(name) for name in (*_MADE_BY, "spatial_coherence")}
    before = source.attrs.get("xcascade_processing")
    return labelled(
        xr.Dataset({"pr": rain}, {"time": stamps}), series, title, **made_by,
        xcascade_processing=f"{before}; {how}" if before else how,
    )  # fmt: skip
