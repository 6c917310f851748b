"""Where data came from, and the attributes by which a result says so.

`Provenance` travels with each series from the input to the result. It holds no date, no folder and
no password, so the same job gives the same file on any machine. What the readers had to take for
granted is collected here too.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xcascade._version import __version__
from xcascade.cf.find import Source

# Up to the last @ before the query: the secret of an S3 key may hold a slash.
_USER = re.compile(r"(?<=://)(?:[^\s/?#]*|[^\s/?#:]*:(?!\d+/)[^\s?#]*)@")
_QUERY = re.compile(r"(://[^\s?#]*)\?[^\s\"]*[^\s\"',.:;)\]]")


def without_credentials(text: str) -> str:
    """`text` with every URL in it stripped of user, password and query."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


_INPUT = "xcascade_input"
READ_FROM = "read_from"  # in the encoding, which does not outlive a change of the values

# Who made the data, of which run or station it is, and on what terms it may be used.
_IDENTIFYING = re.compile(
    r"(?!tracking_|variable_|table_|xcascade_)(.*_id|(driving|bc|bias|station|site|creator)_.*"
    r"|institut(e|ion)|(cordex_)?domain|experiment|scenario|project|model|gcm|rcm|mip_era|station"
    r"|site|(ensemble_)?member|realization|variant_label|version_realization|licen[cs]e|doi|contact"
    r"|references?|citation|credits?|attribution|acknowledge?ments?|provider|authors?)",
    re.IGNORECASE,
)


def file_names(paths: Sequence[object]) -> str:
    """Files or addresses by their names alone."""
    names = [re.split(r"[/\\]", without_credentials(str(p)).rstrip("/\\"))[-1] for p in paths]
    if len(names) <= 4:
        return ", ".join(names)
    return f"{len(names):,} files, {min(names)} to {max(names)}"


def find_source_file(*sources: Source) -> str | None:
    """The files that the first of `sources` to know them came from."""
    for source in sources:
        if found := source.encoding.get(READ_FROM):
            return str(found)
    opened = next((s.encoding["source"] for s in sources if s.encoding.get("source")), None)
    return None if opened is None else file_names([opened])


def _to_plain_value(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    return value if type(value) in (int, float) else without_credentials(str(value))


@dataclass(frozen=True)
class Provenance:
    """Where some data came from.

    Attributes:
        input: Its files, in words.
        inherited: The attributes that results keep: its maker, run or station, terms and history.
        synthetic: Whether any of it is made up.
        generator: The generator of ours that simulated it, if one did.
    """

    input: str | None = None
    inherited: Mapping[str, Any] = field(default_factory=dict)
    synthetic: bool = False
    generator: str | None = None

    @classmethod
    def from_source(cls, source: Source, array: xr.DataArray) -> "Provenance":
        """The provenance of the variable `array` of `source`."""
        attrs = source.attrs
        kept = {k: _to_plain_value(v) for k, v in attrs.items() if _IDENTIFYING.fullmatch(str(k))}
        is_ours = "xcascade_version" in attrs
        for key in ("title", "source"):
            value = attrs.get(f"input_{key}", None if is_ours else attrs.get(key))
            if value is not None:
                kept[f"input_{key}"] = _to_plain_value(value)
        if history := attrs.get("history") or attrs.get("History"):
            kept["history"] = _to_plain_value(history)
        names = [str(name) for name in (find_source_file(array, source), attrs.get(_INPUT)) if name]
        files = ", made from ".join(names) or f"'{array.name or 'rain'}' in memory"
        return cls(files, kept, is_synthetic(attrs), array.attrs.get("xcascade_generator"))

    def mix_with(self, *, synthetic: bool) -> "Provenance":
        """The provenance once other data has gone into this, which may be made up."""
        return replace(self, synthetic=self.synthetic or synthetic)

    def describe_result(self, title: str) -> dict[str, Any]:
        """The global attributes of a result that is made from this data."""
        files = {} if self.input is None else {_INPUT: self.input}
        return {
            "Conventions": "CF-1.11",
            "title": mark_title(title, self.synthetic),
            "source": f"xcascade {__version__}",
            **append_history({**self.inherited, **files}, title),
            **mark_attrs(self.synthetic),
        }


def is_synthetic(attrs: Mapping[Any, Any]) -> bool:
    """Whether the attributes mark data as made up."""
    return attrs.get("synthetic") == "yes"


def rests_on_synthetic(attrs: Mapping[Any, Any]) -> bool:
    """Whether a result is made up, or was made with parameters that were fitted on such data."""
    return is_synthetic(attrs) or "synthetic" in str(attrs.get("title")).lower()


def mark_attrs(synthetic: bool) -> dict[str, str]:
    """The attribute that `is_synthetic` looks for; nothing for real data."""
    return {"synthetic": "yes"} if synthetic else {}


def mark_title(title: str, synthetic: bool) -> str:
    """A title that says so if the data is made up."""
    return f"{title} (from synthetic data)" if synthetic else title


def describe_parameters(parameters: xr.Dataset) -> str:
    """The value of `xcascade_parameters`: their file, if we read it, and what they are."""
    what = parameters.attrs.get("parameter_name") or _describe_fit(parameters.attrs)
    return ": ".join(filter(None, [parameters.encoding.get(READ_FROM), what]))


def _describe_fit(attrs: Mapping[Any, Any]) -> str:
    text = f"'{attrs.get('xcascade_generator')}'"
    if attrs.get(_INPUT):
        text += f" fitted on {attrs[_INPUT]}"
    if attrs.get("record"):
        text += f" ({attrs['record']})"
    if attrs.get("xcascade_temperature"):
        text += f" with {attrs['xcascade_temperature']}"
    if is_synthetic(attrs):
        text += ", synthetic"
    return f"{text}, xcascade {attrs.get('xcascade_version', 'of unknown version')}"


def append_history(attrs: Mapping[Any, Any], step: str) -> dict[Any, Any]:
    """`attrs` of what a result was made from, with `step` in the history and today's version."""
    lines = [str(attrs.get("history", "")).rstrip(), f"xcascade {__version__}: {step}"]
    return {**attrs, "history": "\n".join(filter(None, lines)), "xcascade_version": __version__}


def join_provenance(members: Iterable[Mapping[Any, Any]], inputs: str | None) -> dict[Any, Any]:
    """The attributes of an ensemble, which must not pass for its first member."""
    first, *others = members
    shared = {
        key: value
        for key, value in first.items()
        if all(np.array_equal(value, other.get(key)) for other in others)  # type: ignore[arg-type]
    }
    return append_history(
        shared | ({_INPUT: inputs} if inputs else {}), f"Joined {1 + len(others)} runs"
    )


_MOST_ASSUMPTIONS = 100  # A thousand files must not give a thousand sentences.
_NOTED: ContextVar[list[str] | None] = ContextVar("assumptions", default=None)


def note_assumption(sentence: str) -> None:
    """Note an assumption, once. Outside `collect_assumptions` nothing happens."""
    noted = _NOTED.get()
    if noted is not None and sentence not in noted and len(noted) < _MOST_ASSUMPTIONS:
        noted.append(sentence)


@contextmanager
def collect_assumptions() -> Iterator[list[str]]:
    """The list that `note_assumption` fills while the block runs."""
    noted: list[str] = []
    token = _NOTED.set(noted)
    try:
        yield noted
    finally:
        _NOTED.reset(token)
