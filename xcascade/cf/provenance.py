"""The attributes by which a result says what it was made from.

They hold no date and no folder, so the same job gives the same file on any machine.

Keeping the secrets in a URL out of messages and attributes.

What the readers take for granted, collected so that the user can see it.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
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


INPUT = "xcascade_input"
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


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    return value if type(value) in (int, float) else without_credentials(str(value))


def inherit_provenance(source: Source, array: xr.DataArray) -> dict[str, Any]:
    """What a result keeps of the `source` whose variable `array` it was made from."""
    attrs = source.attrs
    kept = {k: _plain(v) for k, v in attrs.items() if _IDENTIFYING.fullmatch(str(k))}
    ours = "xcascade_version" in attrs
    for key in ("title", "source"):
        if (value := attrs.get(f"input_{key}", None if ours else attrs.get(key))) is not None:
            kept[f"input_{key}"] = _plain(value)
    if history := attrs.get("history") or attrs.get("History"):
        kept["history"] = _plain(history)
    names = [str(name) for name in (find_source_file(array, source), attrs.get(INPUT)) if name]
    return kept | {INPUT: ", made from ".join(names) or f"'{array.name or 'rain'}' in memory"}


def describe_parameters(parameters: xr.Dataset) -> str:
    """The value of `xcascade_parameters`: their file, if we read it, and what they are."""
    what = parameters.attrs.get("parameter_name") or _fit(parameters.attrs)
    return ": ".join(filter(None, [parameters.encoding.get(READ_FROM), what]))


def _fit(attrs: Mapping[Any, Any]) -> str:
    text = f"'{attrs.get('xcascade_generator')}'"
    if attrs.get(INPUT):
        text += f" fitted on {attrs[INPUT]}"
    if attrs.get("record"):
        text += f" ({attrs['record']})"
    if attrs.get("xcascade_temperature"):
        text += f" with {attrs['xcascade_temperature']}"
    text += ", synthetic" * (attrs.get("synthetic") == "yes")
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
        shared | ({INPUT: inputs} if inputs else {}), f"Joined {1 + len(others)} runs"
    )


_MOST = 100  # A thousand files must not give a thousand sentences.
_NOTED: ContextVar[list[str] | None] = ContextVar("assumptions", default=None)


def note_assumption(sentence: str) -> None:
    """Note an assumption, once. Outside `collecting` nothing happens."""
    noted = _NOTED.get()
    if noted is not None and sentence not in noted and len(noted) < _MOST:
        noted.append(sentence)


@contextmanager
def collect_assumptions() -> Iterator[list[str]]:
    """The list that `assume` fills while the block runs."""
    noted: list[str] = []
    token = _NOTED.set(noted)
    try:
        yield noted
    finally:
        _NOTED.reset(token)
