"""What the benchmarks of spatial coherence share: the Rio gauges, disaggregated out of sample."""

from itertools import combinations

import numpy as np
import xarray as xr
from common import DATA

from xcascade.cf.grid import great_circle_km
from xcascade.resample.network import locate_cells


def rio() -> xr.Dataset:
    return xr.load_dataset(DATA / "networks" / "br_rio_26_gauges.nc")


def neighbours(network: xr.Dataset) -> tuple[xr.Dataset, list[float]]:
    """The three gauges that lie closest together, and the km between them."""
    where = locate_cells(network.pr.isel(time=0))
    apart = great_circle_km(where[:, None], where)

    def sides(three: tuple[int, ...]) -> list[float]:
        return [float(apart[pair]) for pair in combinations(three, 2)]

    best = min(combinations(range(len(where)), 3), key=lambda three: sum(sides(three)))
    return network.isel(station=list(best)), sides(best)


def daily(fine: xr.Dataset) -> xr.Dataset:
    """The sums of complete days."""
    steps = int(np.timedelta64(1, "D") / (fine.time.values[1] - fine.time.values[0]))
    days = fine[["pr"]].coarsen(time=steps, coord_func="min").reduce(np.sum)
    return days.assign(pr=days.pr.assign_attrs(units="mm"))


def out_of_sample(observed: xr.Dataset, generator: str, kind: str, samples: int) -> xr.Dataset:
    """Rain that is "independent", "coherent" or "annealed"; each year learnt from the others."""
    odd, halves = observed.time.dt.year % 2 == 1, []
    for tested in (odd, ~odd):
        known = observed.where(~tested)
        params = known.cascade.fit(generator=generator, coherent=kind == "coherent")
        days = daily(observed.where(tested))
        fine = days.cascade.disaggregate(params, samples=samples, step="15min")
        halves.append(fine.cascade.anneal_network(known) if kind == "annealed" else fine)
    return halves[0].where(odd, halves[1])
