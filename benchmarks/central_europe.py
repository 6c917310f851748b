"""How the parameters "central_europe" are made: python benchmarks/central_europe.py

This fits them anew and says how they compare with the shipped file. They differ by chance, since
that file is a released one and keeps its numbers. --write replaces it; `routes.py` then rates it.
"""

import sys

import numpy as np
import xarray as xr
from common import start, station
from scipy.spatial import KDTree

from xcascade.generators.ready import ready_path

# Only records whose terms allow it.
STATIONS = ("de_goerlitz", "at_wien_innere_stadt")
ATTRS = {
    "title": "Parameters 'central_europe' of the 'adaptive' generator",
    "parameter_name": "central_europe",
    "credits": (
        "Derived from rain at Görlitz (Deutscher Wetterdienst), temperature at Liberec (Czech "
        "Hydrometeorological Institute), and rain and temperature in Vienna (GeoSphere Austria)"
    ),
    "license": "CC BY 4.0",
    "valid_area": [50.0, 13.0, 650.0],
}
ANALOGUES = 20
TIP = 0.1  # mm: the resolution of the 10-minute records


def _traits(tens: np.ndarray, at: np.ndarray) -> np.ndarray:
    """What the halves of a 10-minute step depend on: its amount and those beside it."""
    own, padded = tens[at], np.pad(np.nan_to_num(tens), 1)
    beside = [padded[at + side] / (padded[at + side] + own) for side in (0, 2)]
    return np.stack([np.log(own), *(2 * share for share in beside)], axis=1)


def halved(tens: np.ndarray, donor: np.ndarray) -> np.ndarray:
    """10-minute rain in steps of 5, each split in whole tips like a similar step of `donor`."""
    # The donor as a gauge with these tips would have recorded it.
    tipped = np.floor(np.nancumsum(donor, dtype=float) / TIP + 1e-3)
    pairs = np.where(np.isnan(donor), np.nan, np.diff(tipped, prepend=0) * TIP).reshape(-1, 2)
    sums = pairs.sum(axis=1)
    known, wet = np.flatnonzero(sums > 0), np.flatnonzero(tens > 0)
    rng = np.random.default_rng(0)
    # Light steps are alike by the thousand. Jitter picks among them, not the order of the tree.
    theirs, ours = (
        traits + 0.01 * rng.random(traits.shape)
        for traits in (_traits(sums, known), _traits(tens.astype(float), wet))
    )
    nearest = KDTree(theirs).query(ours, ANALOGUES)[1]
    chosen = known[nearest[np.arange(wet.size), rng.integers(ANALOGUES, size=wet.size)]]
    tips = np.maximum(np.rint(tens[wet] / TIP), 1)
    share = np.floor(tips * pairs[chosen, 0] / sums[chosen] + rng.random(wet.size)) / tips
    fives = np.stack([tens, tens], axis=1)
    fives[wet] *= np.stack([share, 1 - share], axis=1).clip(0, 1)
    return fives.ravel()


def in_five_minutes(name: str, donor: str) -> xr.DataArray:
    rain = station(name)[0].pr.reset_coords(drop=True)
    if rain.time[1] - rain.time[0] == np.timedelta64(5, "m"):
        return rain
    values = halved(rain.values, station(donor)[0].pr.values)
    time = xr.date_range(rain.time.values[0], periods=values.size, freq="5min")
    return xr.DataArray(values, {"time": time}, name="pr", attrs={"units": "mm"})


def pooled(names: tuple[str, ...] = STATIONS, donor: str = "de_goerlitz") -> xr.Dataset:
    """One set of 5-minute parameters from several stations."""
    rain, temperature = (
        xr.concat(parts, "station", join="outer").assign_coords(station=list(names))
        for parts in (
            [in_five_minutes(name, donor) for name in names],
            [station(name)[1].tas.reset_coords(drop=True) for name in names],
        )
    )
    return rain.cascade.fit(temperature=temperature, generator="adaptive", pool="all")


def rebuild() -> None:
    rain, warmth = (", ".join(f"{name}_{v}.nc" for name in STATIONS) for v in ("pr", "tas"))
    params = pooled().assign_attrs(ATTRS, xcascade_input=rain, xcascade_temperature=warmth)
    params.to_netcdf(ready_path("central_europe"))


def main() -> None:
    start()
    if "--write" in sys.argv:
        rebuild()
    params, shipped = pooled(), xr.load_dataset(ready_path("central_europe"))
    for name, values in params.data_vars.items():
        print(
            f"{name}: differs by up to {float(abs(values.astype(float) - shipped[name]).max()):g}"
        )


if __name__ == "__main__":
    main()
