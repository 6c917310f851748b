"""What the readers take for granted, collected so that the user can see it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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
