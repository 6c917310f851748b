"""Which model run a file belongs to, from its attributes and its name."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from xcascade.errors import AssumptionWarning, InputError, warn

HISTORICAL = "historical"
# The fields of `Run`, as DKRZ's catalog and CORDEX's own attributes call them.
RUN_COLUMNS = (
    "CORDEX_domain",
    "driving_model_id",
    "member",
    "model_id",
    "rcm_version_id",
    "experiment_id",
)

_EXPERIMENT = r"(?P<experiment>[A-Za-z0-9][A-Za-z0-9-]+)"
_MEMBER = r"(?P<member>(?:s\d{4}-)?r\d+i\d+p[^\W_]+)"
_FREQUENCY = r"(?:(?:A|E|CF)?day|E?\d+hr|\d+min|A?mon|sem|yr|fx)"
_CORDEX = rf"[^_]+_(?P<domain>[^_]+)_(?P<driver>[^_]+)_{_EXPERIMENT}_{_MEMBER}"
# These spell a run as its attributes do.
_STANDARD_NAMES = (
    rf"{_CORDEX}_[^_]+_(?P<model>[^_]+)_(?P<version>v\d+-r\d+.*?)_{_FREQUENCY}[_.]",  # CORDEX-CMIP6
    rf"{_CORDEX}_(?P<model>[^_]+)_(?P<version>.+?)_{_FREQUENCY}[_.]",
    rf"[^_]+_{_FREQUENCY}_(?P<driver>[^_]+)_{_EXPERIMENT}_{_MEMBER}[_.]",  # CMIP, NEX, ISIMIP2
)
# ISIMIP3, CH2018 and UKCP18 abbreviate, and their attributes are those of the raw runs.
_OTHER_NAMES = (
    rf"(?P<driver>[^_]+)_{_MEMBER}_(?P<version>[^_]+)_{_EXPERIMENT}_.+_(daily|monthly)[_.]",
    r"(?P<driver>[^_]+)_(?P<experiment>obsclim|counterclim)_.+_(daily|monthly)[_.]",
    r"(?P<domain>CH2018)_[^_]+_(?P<model>[^_]+)_(?P<driver>[^_]+)_(?P<version>EUR\d+)"
    r"_(?P<experiment>RCP\d\d)[_.]",
    r"(?:[^_]+_)+?(?P<experiment>rcp\d\d)_(?P<driver>land-[a-z]+)_(?P<domain>[^_]+_[^_]+)"
    r"_(?P<member>\d+)_",
)
_ATTRIBUTES = {
    "domain": ("CORDEX_domain", "domain_id"),
    "driver": ("driving_model_id", "driving_source_id"),
    "member": ("driving_model_ensemble_member", "driving_variant_label", "variant_label"),
    "model": ("model_id", "source_id", "cmip6_source_id"),
    "version": ("rcm_version_id", "version_realization"),
    "experiment": ("experiment_id", "driving_experiment_id", "driving_experiment_name", "scenario"),
}
_NO_SCENARIO = re.compile(r"hist|evaluation|picontrol|amip|dcpp|obsclim|counterclim", re.IGNORECASE)
_CORRECTED = re.compile(r"(.+?)(?:_v(\d+(?:\.\d+)*))?(\.\w+)")


@dataclass(frozen=True, order=True)
class Run:
    """One experiment of one model chain. A global model alone is a `driver` without a `model`."""

    domain: str = "global"
    driver: str = "none"
    member: str = "none"
    model: str = "none"
    version: str = "none"
    experiment: str = "none"

    @property
    def chain(self) -> tuple[str, ...]:
        """All that a historical run and its scenarios must share."""
        return self.domain, self.driver, self.member, self.model

    @property
    def name(self) -> str:
        """The same for a historical run and its scenarios."""
        parts = (self.driver, self.member, self.model, self.version)
        return "_".join(part for part in parts if part != "none")

    def __str__(self) -> str:
        return f"{self.name} ({self.experiment})"


def is_scenario(run: Run) -> bool:
    """Whether a run is of the future, rather than historical or a control."""
    return not _NO_SCENARIO.match(run.experiment)


def _parse_name(path: Path, patterns: Sequence[str] = _STANDARD_NAMES + _OTHER_NAMES) -> Run | None:
    for pattern in patterns:
        if match := re.match(pattern, path.name):
            run = Run(**match.groupdict())
            return replace(run, experiment=run.experiment.replace("RCP", "rcp"))
    return None


def _parse_attributes(attrs: Mapping[str, Any]) -> Run | None:
    """The run that the attributes of CMIP or CORDEX describe."""
    found = {
        field: next((str(attrs[k]).strip() for k in keys if attrs.get(k) is not None), "") or "none"
        for field, keys in _ATTRIBUTES.items()
    }
    run = Run(**found)
    if "none" in (run.model, run.experiment):
        return None
    if run.driver != "none":
        return run
    member = run.member
    numbers = [attrs.get(k) for k in ("realization", "initialization_method", "physics_version")]
    if member == "none" and all(number is not None for number in numbers):
        member = "r{}i{}p{}".format(*numbers)  # CMIP5
    if (start := str(attrs.get("sub_experiment_id", "none"))) != "none":
        member = f"{start}-{member}"
    return Run(driver=run.model, member=member, experiment=run.experiment)


def _is_same_name(first: str, other: str) -> bool:
    """Files differ in whether a model's name begins with its institute."""
    first, other = (re.sub(r"\W|_", "", text.lower()) for text in (first, other))
    return "none" in (first, other) or first.endswith(other) or other.endswith(first)


def run_of(path: Path, attrs: Mapping[str, Any]) -> Run | None:
    """The attributes say which run it is; a name that agrees with them gives the spelling."""
    named, described = _parse_name(path, _STANDARD_NAMES), _parse_attributes(attrs)
    if named is None or described is None:
        return _parse_name(path) or described
    if (named.model == "none") != (described.model == "none"):
        return named  # Downscaled files may keep the attributes of their driver.
    fields = ["driver", "member", "model"]
    if described.experiment != HISTORICAL:  # Merged files keep the attributes of their first part.
        fields.append("experiment")
    other = {
        field: value
        for field in fields
        if not _is_same_name(value := getattr(described, field), getattr(named, field))
        and value not in ("r0i0p0", "N/A")
    }
    if other:
        warn(
            f"Files named as {named} are of {replace(named, **other)} by their attributes, "
            "which count.",
            "If the names are right, correct the attributes.",
            kind=AssumptionWarning,
        )
    return replace(named, **other)


def refuse_mixed(files: Mapping[Path, Mapping[str, Any]]) -> None:
    """One series may join a historical run to one of its scenarios, and nothing else."""
    _refuse_different_runs(map(_parse_name, files))
    _refuse_different_runs(run_of(path, attrs) for path, attrs in files.items())


def _refuse_different_runs(runs: Iterable[Run | None]) -> None:
    known = sorted({run for run in runs if run})
    for run in known[1:]:
        other = next((o for o in known if o != run and not _continues(o, run)), None)
        if other:
            raise InputError(
                f"The files hold different model runs, such as {other} and {run}. Name those of "
                "one chain and one scenario, or give them all to ensemble_change (the command "
                "'xcascade ensemble')."
            )


def _continues(first: Run, other: Run) -> bool:
    """Whether one of the two is the historical run of the other."""
    if first.chain != other.chain or not may_join(first.version, other.version):
        return False
    past, future = (first, other) if first.experiment == HISTORICAL else (other, first)
    return past.experiment == HISTORICAL and is_scenario(future)


def historical_of(scenario: Run, runs: list[Run]) -> Run | None:
    """The run that a scenario continues: of its own version, or else of the only other one."""
    earlier = [
        run
        for run in runs
        if run.experiment == HISTORICAL
        and run.chain == scenario.chain
        and may_join(run.version, scenario.version)
    ]
    found = [run for run in earlier if run.version == scenario.version] or earlier
    return found[0] if len(found) == 1 else None


def may_join(version: str, other: str) -> bool:
    """A rerun (v1, v2) may continue another; a bias-adjusted run only one adjusted alike."""
    return re.sub(r"^v\d+[a-z]?", "", version) == re.sub(r"^v\d+[a-z]?", "", other)


def superseded(paths: Sequence[Path], *, releases: bool) -> dict[Path, Path]:
    """Model files beside a corrected copy, such as NAME_v1.1.nc, each with that copy.

    With `releases`, a file of the same name in a later folder such as v20200101 counts too.
    """
    copies: dict[tuple[str, ...], list[tuple[tuple[int, ...], int, Path]]] = {}
    for number, path in enumerate(paths):
        if _parse_name(path) and (match := _CORRECTED.fullmatch(path.name)):
            dated = releases and re.fullmatch(r"v\d{8}", path.parent.name)
            folder = path.parent.parent if dated else path.parent
            version = f"{path.parent.name[1:] if dated else 0}.{match[2] or 0}"
            rank = tuple(map(int, version.split(".")))
            copies.setdefault((str(folder), match[1], match[3]), []).append((rank, number, path))
    return {
        path: max(group)[2]
        for group in copies.values()
        for rank, _, path in group
        if rank < max(group)[0]
    }
