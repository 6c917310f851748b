"""Numbers as people write them. A column holds few distinct texts, and each is parsed once."""

import re

import numpy as np
import pandas as pd

from xcascade.cf.provenance import note_assumption
from xcascade.io.tables.dates import Fault

_MISSING = re.compile(
    r"na|n/a|n\.a\.|nan|<na>|null|none|missing|no ?data|\?|\*+|#n/a|#nv|-99+([.,]9*0*)?",
    re.IGNORECASE,
)
_BLANK = re.compile(r"[-–—]*|\.|nil", re.IGNORECASE)  # Yearbooks mark dry days so.
_TRACE = re.compile(r"t|tr\.?|trace|sp\.?|spur(en)?|< ?0[.,](0\d+|[12]0?)", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.IGNORECASE | re.ASCII)
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class NumberColumn:
    """Takes a column block by block, and judges decimal marks over the whole of it."""

    def __init__(
        self, name: str, separator: str, codes: tuple[float | str, ...] = (), *, rain: bool = False
    ) -> None:
        self._codes = {code.lower() if isinstance(code, str) else code for code in codes}
        self._rain = rain
        self._name = name
        self._separator = separator
        self._blocks: list[np.ndarray] = []
        self._marks: dict[str, tuple[str, int, Fault]] = {}  # the first number with each mark
        self._surely_decimal = False
        self._large_integers = False

    def add(self, cells: pd.Series, fault: Fault) -> None:
        codes, texts = pd.factorize(cells.to_numpy())
        values = np.full(len(texts), np.nan)
        for code, padded in enumerate(texts):
            text = padded.strip()
            if (value := self._coded(text)) is not None:
                values[code] = value
                continue
            if len(text) > 40 or not _NUMBER.fullmatch(text):
                raise fault(
                    int((codes == code).argmax()),
                    f"{text[:40]!r} in column {self._name!r} is not a number. Write numbers "
                    "without units or thousands separators. "
                    f"If it marks a gap, pass missing=[{text[:40]!r}].",
                )
            values[code] = float(text.replace(",", "."))
            mark = "," if "," in text else "." if "." in text else ""
            if not mark:
                self._large_integers |= abs(values[code]) >= 100
                continue
            if mark not in self._marks:
                self._marks[mark] = (text, int((codes == code).argmax()), fault)
            self._surely_decimal = self._surely_decimal or not _LIKE_THOUSANDS.fullmatch(text)
        self._blocks.append(values[codes])

    def _coded(self, text: str) -> float | None:
        """What a code stands for; -inf for a blank, until the whole column is known."""
        number = _NUMBER.fullmatch(text) and float(text.replace(",", "."))
        if text.lower() in self._codes or number in self._codes or _MISSING.fullmatch(text):
            note_assumption(f"{text[:40]!r} in a table marks a gap.")
            return np.nan
        if self._rain and _TRACE.fullmatch(text):
            note_assumption(f"{text!r} is a trace of rain and counts as 0.")
            return 0.0
        return -np.inf if _BLANK.fullmatch(text) else None

    def values(self, *, wet_only: bool = False) -> np.ndarray:
        if len(self._marks) > 1:
            (earlier, _, _), (text, row, fault) = self._marks.values()
            raise fault(
                row,
                f"column {self._name!r} has both {earlier} and {text}, so one mark may separate "
                "thousands. Use one decimal mark and no thousands separator.",
            )
        for mark, (text, row, fault) in self._marks.items():
            unusual = mark == self._separator or (mark, self._separator) == (".", ";")
            if not self._surely_decimal and self._large_integers and (unusual or mark == ","):
                raise fault(
                    row,
                    f"{text} in column {self._name!r} may be a fraction or thousands. "
                    "Save the table without thousands separators.",
                )
        values = np.concatenate(self._blocks)
        blank = values == -np.inf
        # A few blanks among wet rows mark outages; many stand for the dry steps.
        dry = wet_only and blank.mean() > 0.25 and (values == 0).sum() < 0.2 * blank.sum()
        if blank.any():
            note_assumption(
                f"Empty cells and dashes in {self._name!r} are {'dry' if dry else 'missing'}."
            )
        values[blank] = 0 if dry else np.nan
        return values
