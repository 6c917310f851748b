"""What the labels of an ensemble say: its members, their scenarios and their driving models."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xcascade.cf.find import Source, coordinate_role
from xcascade.errors import InputError

VARIANT = re.compile(r"r\d+i\d+p\d+(?:f\d+)?")
# Such as "rcp85", "RCP8.5" and "SSP5-8.5".
SCENARIO = re.compile(
    r"(?<![a-z])(rcp[ _-]?\d[._p]?\d|ssp[ _-]?\d[_-]?\d[._p]?\d(?:-over)?)(?!\d)", re.IGNORECASE
)
_DRIVER_COORDINATES = ("driving_model_id", "driving_source_id", "driving_model", "gcm", "source_id")


def member_dims(data: Source) -> list[str]:
    """The dimensions of an ensemble, such as "member" or "realization"."""
    return [str(dim) for dim in data.dims if coordinate_role(dim, data[dim]) == "run"]


def to_text(label: object) -> str:
    """A label as text, also where a file stores it as bytes."""
    return label.decode() if isinstance(label, bytes) else str(label)


def simplify_name(text: str) -> str:
    """Lower-case letters and digits alone, in which all spellings of a name agree."""
    return re.sub(r"[^a-z0-9]", "", text.lower())


def find_scenario(label: str) -> str:
    """The scenario that a label names, spelt as "rcp85" or "ssp585"; empty if there is none."""
    match = SCENARIO.search(label)
    return re.sub(r"(?<=\d)p", "", simplify_name(match[0])) if match else ""


def _list_coordinate(data: Source, name: object) -> list[str]:
    """The value of a coordinate for each member; nothing if it also varies in another way."""
    sizes = {dim: data.sizes[dim] for dim in member_dims(data)}
    variable = data.coords.variables[name]
    if not set(variable.dims) <= set(sizes):
        return []
    values = xr.Variable(variable.dims, np.asarray(variable.values, object)).set_dims(sizes).values
    return [to_text(value) for value in values.ravel()]


def describe_members(data: Source) -> list[str]:
    """For each member, all that its labels say of it, joined by underscores."""
    names = [name for name, v in data.coords.items() if coordinate_role(name, v) == "run"]
    labels = [values for name in names if (values := _list_coordinate(data, name))]
    count = int(np.prod([data.sizes[dim] for dim in member_dims(data)]))
    return ["_".join(parts) for parts in zip(*labels, strict=True)] or list(map(str, range(count)))


def find_member_scenarios(data: Source) -> list[str]:
    """Each member's scenario, from a coordinate or from its label; empty where neither says."""
    members = describe_members(data)
    names = [name for name, v in data.coords.items() if coordinate_role(name, v) == "scenario"]
    stated = next(filter(None, (_list_coordinate(data, name) for name in names)), None)
    if stated is None:
        return [find_scenario(member) for member in members]
    for member, scenario in zip(members, stated, strict=True):
        check_scenario(member, scenario)
    return stated


def check_scenario(member: str, scenario: str) -> None:
    """Refuse a member whose label names another scenario than the one that it is filed under."""
    named, stated = find_scenario(member), find_scenario(scenario)
    if named and stated and named != stated:
        raise InputError(
            f"The member '{member}' is labelled {named}, but the data gives its scenario as "
            f"'{scenario}'. Correct the one that is wrong, or drop the coordinate."
        )


@cache
def read_global_runs() -> pd.DataFrame:
    """The global model runs of the IPCC AR6 Atlas, with their years of each warming level."""
    path = Path(__file__).with_name("warming_levels.csv")
    return pd.read_csv(path, comment="#", dtype=str).astype({"level": float})


@cache
def find_global_model(label: str) -> str | None:
    """The model of the Atlas that a member's label names, in any spelling."""
    text = SCENARIO.sub("_", VARIANT.sub("_", label.lower().replace("cerfacs-cm", "cm")))
    # An institute may stand before the name, but "-HR" after it makes another model.
    starts = [word.start() for word in re.finditer(r"[a-z0-9]+", text)]
    ends = [edge.start() for edge in re.finditer(r"[-.]?[_/\s,;:+]|\.(?=[a-z])|$", text)]
    spellings = {simplify_name(text[start:end]) for start in starts for end in ends}
    models = [m for m in read_global_runs()["model"].unique() if simplify_name(m) in spellings]
    return max(models, key=lambda model: len(simplify_name(model)), default=None)


def find_drivers(data: Source) -> list[str]:
    """Each member's driving model. A member whose labels name none is its own."""
    for name in (name for name in _DRIVER_COORDINATES if name in data.coords):
        if data[name].ndim and (drivers := _list_coordinate(data, name)):
            return drivers
    drivers = []
    for number, label in enumerate(describe_members(data)):
        before_variant = label[: match.start()] if (match := VARIANT.search(label)) else ""
        drivers.append(find_global_model(label) or simplify_name(before_variant) or str(number))
    return drivers
