"""An ensemble that lies in one array, along a dimension such as "member"."""

import numpy as np
import xarray as xr

from xcascade.cf.find import Source
from xcascade.cf.roles import coordinate_role
from xcascade.ensemble.agreement import member_dims
from xcascade.ensemble.job import EnsembleJob
from xcascade.ensemble.members import Notes
from xcascade.ensemble.warming_levels import has_levels, level_coords
from xcascade.errors import InputError


def change_of_array(data: Source, job: EnsembleJob, notes: Notes) -> xr.Dataset:
    """All runs at once, or one by one where warming levels give each its own years."""
    warmth = job.options.get("temperature")
    if not has_levels(job.periods):
        return job.change(data, warmth, job.periods)
    runs, scenarios = _runs(data), _scenarios(data)
    dims = (*scenarios.dims, *runs.dims)
    used = [
        [job.spans(str(r), str(s), notes) for r in runs.values] for s in scenarios.values.ravel()
    ]
    if absent := [n for n in job.periods if not any(n in own for row in used for own in row)]:
        raise InputError(f"No member has years for the period '{absent[0]}'; the warnings say why.")
    names = np.array(list(map(str, job.periods)), object)
    found = {}
    for i, j in np.ndindex(len(used), runs.size):
        if used[i][j]:
            one = data.isel(dict(zip(dims[::-1], ([j], [i]), strict=False)))
            with notes.about(str(runs.values[j])):
                maps = job.change(one, warmth, used[i][j])
            found[i, j] = maps.drop_vars(["first_year", "last_year"]).reindex(period=names)
    like = next(iter(found.values()))
    variables = {}
    for name, array in like.items():
        nothing = xr.full_like(array.variable, np.nan)
        rows = [
            [found[i, j][name].variable if (i, j) in found else nothing for j in range(runs.size)]
            for i in range(len(used))
        ]
        joined = [xr.Variable.concat(row, dims[-1]) for row in rows]
        variables[name] = xr.Variable.concat(joined, dims[0]) if scenarios.ndim else joined[0]
    coords = {k: v for k, v in like.coords.variables.items() if not set(dims) & set(v.dims)}
    coords |= {k: data[k].variable for k in like.coords if k not in coords}
    for name, variable in level_coords(job.periods, used, ("_row", dims[-1])).items():
        values = variable if scenarios.ndim else variable.isel(_row=0, missing_dims="ignore")
        coords[name] = xr.Variable(
            [dims[0] if d == "_row" else d for d in values.dims], values.data, values.attrs
        )
    return xr.Dataset(variables, coords, like.attrs)


def _runs(data: Source) -> xr.Variable:
    """For each member, all that its labels say of it."""
    dims = member_dims(data)
    labels = [
        variable.set_dims({dims[0]: data.sizes[dims[0]]}).values.astype(str)
        for name, variable in data.coords.variables.items()
        if len(dims) == 1
        and variable.dims in ((), (dims[0],))
        and coordinate_role(name, variable) == "run"
    ]
    if not labels:
        raise InputError(
            "Warming levels need one dimension 'member' whose labels name the driving models, like "
            "'MPI-ESM-LR_r1i1p1_RCA4'. Label it so, or give a folder of CORDEX or CMIP files."
        )
    return xr.Variable(dims, ["_".join(parts) for parts in zip(*labels, strict=True)])


def _scenarios(data: Source) -> xr.Variable:
    for name, variable in data.coords.variables.items():
        if coordinate_role(name, variable) == "scenario" and variable.dims in ((), (name,)):
            return xr.Variable(variable.dims, variable.values.astype(str))
    raise InputError(
        "The years of a warming level depend on the scenario, and the data names none. Add it, as "
        "in data.assign_coords(scenario='rcp85'), or give the periods as years."
    )
