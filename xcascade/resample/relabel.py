"""The labels of a fine series whose values were rewritten."""

import xarray as xr

from xcascade.cf.find import Source, find_rain, find_time
from xcascade.cf.series import Hints, Series, label_result, rain_attrs, simulation_attrs


def reworked(source: Source, hints: Hints, series: Series, title: str, how: str) -> xr.Dataset:
    """`series` as `pr`, with the order of dimensions and the provenance of `source`.

    `how` is added to the attribute `xcascade_processing`.
    """
    array = find_rain(source, hints.variable)
    time = array[find_time(array, "The rain")]
    attrs = rain_attrs(series.axis, array.attrs.get("xcascade_generator"))
    order = ["time" if dim == time.dims[0] else dim for dim in array.dims]
    rain = xr.Variable(series.data.dims, series.data.data, attrs).transpose(*order)
    stamps = series.axis.stamps(numeric=time.dtype.kind in "fiu")
    before = source.attrs.get("xcascade_processing")
    return label_result(
        xr.Dataset({"pr": rain}, {"time": stamps}),
        series,
        title,
        **simulation_attrs(source),
        spatial_coherence=source.attrs.get("spatial_coherence"),
        xcascade_processing=f"{before}; {how}" if before else how,
    )
