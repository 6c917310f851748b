"""Periods given as global warming, such as "+2K": each run has its own years for them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcascade.ensemble.labels import (
    VARIANT,
    find_global_model,
    find_scenario,
    read_global_runs,
)
from xcascade.errors import InputError
from xcascade.extremes.change import Span, checked_spans

Periods = Mapping[str, Span | str]

LEVELS = (1.5, 2.0, 3.0, 4.0)
CREDIT = "Years of warming levels: IPCC AR6 WG1 Atlas (Iturbide et al. 2022), CC BY 4.0"

_LEVEL = re.compile(r"\s*\+?\s*(\d+(?:\.\d+)?)\s*(?:K|°?C)\s*", re.IGNORECASE)
_YEARS_OF_A_LEVEL = 20


class LevelUnknown(Exception):
    """Why a run has no years for a level."""


def checked_periods(reference: Any, periods: Any, min_years: Any) -> dict[str, Span | float]:
    """Each period as its years, or as its level in K."""
    levels = {}
    if isinstance(periods, Mapping):
        levels = {name: _parse_level(name, v) for name, v in periods.items() if isinstance(v, str)}
        periods = {**periods, **dict.fromkeys(levels, reference)}
    spans = checked_spans(reference, periods, min_years)[1:]
    if levels and min_years > _YEARS_OF_A_LEVEL:
        raise InputError(f"A warming level lasts 20 years, so min_years={min_years} is too many.")
    return {name: levels.get(name, span) for name, (_, span) in zip(periods, spans, strict=True)}


def _parse_level(name: str, text: str) -> float:
    match = _LEVEL.fullmatch(text)
    if not match or float(match[1]) not in LEVELS:
        raise InputError(
            f"Give the period '{name}' as a first and a last year, like (2071, 2100), or as one of "
            f"the warming levels {', '.join(f'+{level:g}K' for level in LEVELS)}; not {text!r}."
        )
    return float(match[1])


def has_levels(periods: Mapping[str, Span | float]) -> bool:
    """Whether any period is a warming level."""
    return any(isinstance(period, float) for period in periods.values())


def years_of(
    periods: Mapping[str, Span | float], member: str, scenario: str
) -> tuple[dict[str, Span], list[str]]:
    """The years of the periods that a run has, and what its user should be told.

    `member` names the driving model and its variant, in any spelling.
    """
    spans, remarks = {}, []
    for name, period in periods.items():
        if isinstance(period, tuple):
            spans[name] = period
            continue
        try:
            model, variant = _find_global_run(member)
            spans[name] = _look_up_years(model, variant, scenario, period)
        except LevelUnknown as cause:
            remarks.append(f"Left out of +{period:g} K: {cause}.")
        else:
            if not VARIANT.search(member.lower()):
                remarks.append(f"Its name gives no variant, so it takes the years of {variant}.")
    return spans, remarks


def _find_global_run(member: str) -> tuple[str, str]:
    """The model and the variant in the Atlas. A label without a variant takes the only one."""
    if (model := find_global_model(member)) is None:
        raise LevelUnknown(
            "its driving model is not in the table of the IPCC Atlas; give years instead"
        )
    table = read_global_runs()
    variants = table["variant"][table["model"] == model].unique().tolist()
    given = VARIANT.search(member.lower())
    if given and given[0] in variants:
        return model, given[0]
    if not given and len(variants) == 1:
        return model, variants[0]
    raise LevelUnknown(
        f"the table of the IPCC Atlas has {model} as {' and '.join(variants)}, but its name gives "
        + (given[0] if given else "no variant")
    )


def _look_up_years(model: str, variant: str, scenario: str, level: float) -> Span:
    table = read_global_runs()
    wanted = [model, variant, find_scenario(scenario), level]
    years = table["first_year"][
        (table[["model", "variant", "scenario", "level"]] == wanted).all(axis=1)
    ]
    if years.empty:
        raise LevelUnknown(
            "the table of the IPCC Atlas lacks its driving model under this scenario"
        )
    if years.item() == "never":
        raise LevelUnknown("its driving model never reaches that level")
    return int(years.item()), int(years.item()) + _YEARS_OF_A_LEVEL - 1


def level_coords(
    periods: Mapping[str, Span | float], used: Sequence[Sequence[Mapping[str, Span]]]
) -> dict[str, xr.Variable]:
    """The levels, and the years that were `used` over (scenario, member)."""
    no_years = (np.nan, np.nan)
    years = np.array(
        [[[spans.get(name, no_years) for name in periods] for spans in row] for row in used], float
    )
    levels = [period if isinstance(period, float) else np.nan for period in periods.values()]
    attrs = {"long_name": "global warming since 1850-1900", "units": "K", "references": CREDIT}
    attrs["units_metadata"] = "temperature: difference"
    return {"warming_level": xr.Variable("period", levels, attrs)} | {
        f"{end}_year": xr.Variable(
            ("scenario", "member", "period"),
            years[..., i],
            {"long_name": f"{end} year of the period"},
        )
        for i, end in enumerate(("first", "last"))
    }


def period_label(result: xr.Dataset | xr.DataArray, name: str) -> str:
    """A period as its years, "2071-2100", or as its level, "+2 K"."""
    coords = result.coords.to_dataset()
    period = coords.sel(period=name) if "period" in coords.dims else coords
    if "warming_level" in period and not np.isnan(level := period["warming_level"].item()):
        return f"+{level:g} K"
    if "first_year" not in period or period["first_year"].isnull().all():
        return str(name)
    return f"{period['first_year'].min().item():.0f}-{period['last_year'].max().item():.0f}"
