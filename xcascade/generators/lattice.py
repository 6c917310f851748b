"""Many small regressions on a lattice, each held close to its neighbours.

A regression with much data follows it; one with little or none follows those around it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solveh_banded


@dataclass(frozen=True)
class Lattice:
    """Penalties on squared coefficients and their differences, in numbers of observations."""

    rows: np.ndarray  # (row - 1, term): between one row and the next
    columns: np.ndarray  # (column - 1, term)
    ridge: np.ndarray  # (term,)

    def solve(self, products: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Penalised least squares.

        `products` is X'X over (row, column, term, term), of which the lower triangle is read.
        `targets` is X'y over (row, column, term, ...), and the result has its shape.
        """
        rows, columns, terms = products.shape[:3]
        # Rows are the fewer, so the band is narrowest if they vary fastest.
        band = np.zeros((rows * terms + 1, columns, rows, terms))
        for offset in range(terms):
            band[offset, :, :, : terms - offset] = products.diagonal(-offset, 2, 3).swapaxes(0, 1)
        band[0] += self.ridge
        band[0, :, 1:] += self.rows
        band[0, :, :-1] += self.rows
        band[terms, :, :-1] -= self.rows
        across = self.columns[:, None]
        band[0, 1:] += across
        band[0, :-1] += across
        band[-1, :-1] -= across
        sides = targets.swapaxes(0, 1)
        flat = sides.reshape(rows * columns * terms, -1)
        solved = solveh_banded(band.reshape(len(band), -1), flat, lower=True, check_finite=False)
        return solved.reshape(sides.shape).swapaxes(0, 1)
