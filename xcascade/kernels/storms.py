"""Rain from round cells that are born, drift with the wind and die.

Distances are in km, times in hours from the record's start and rates in mm/h.
"""

import math

import numpy as np

from xcascade.kernels.jit import kernel

# Smallest and largest radius, longest life, mean central rate at 10 degC, and births per
# 1,000 km2 and hour: of rain areas, of the cores within them, and of convective cells.
_KINDS = (
    (20.0, 60.0, 6.0, 0.9, 0.05),
    (3.0, 12.0, 1.5, 3.4, 1.0),
    (3.0, 8.0, 1.2, 12.0, 1.3),
)
_CONVECTIVE = 2

# Gauss-Legendre with four nodes is exact here: a cell's rate is of degree 6 in time.
_NODES = (-0.8611363115940526, -0.3399810435848563, 0.3399810435848563, 0.8611363115940526)
_WEIGHTS = (0.3478548451374538, 0.6521451548625461, 0.6521451548625461, 0.3478548451374538)


@kernel
def add_passage(
    out: np.ndarray,
    step: float,
    birth: float,
    life: float,
    along: float,
    across: float,
    speed: float,
    radius: float,
    rate: float,
) -> None:
    """Add one cell's rain at a point that lies `along` and `across` its track at mid-life.

    The rate falls off as (1 - r²/R²)² from the centre, and as a parabola from mid-life.
    """
    chord = radius * radius - across * across
    if chord <= 0.0:
        return
    middle = birth + life / 2
    start = max(birth, middle + (along - math.sqrt(chord)) / speed)
    end = min(birth + life, middle + (along + math.sqrt(chord)) / speed)
    if end <= start:
        return
    for index in range(int(start / step), min(int(end / step) + 1, out.size)):
        left, right = max(start, index * step), min(end, (index + 1) * step)
        total = 0.0
        for node in range(4):
            age = (left + right + _NODES[node] * (right - left)) / 2 - middle
            shape = (chord - (along - speed * age) ** 2) / (radius * radius)
            total += _WEIGHTS[node] * shape * shape * (1.0 - (2 * age / life) ** 2)
        out[index] += rate * total * (right - left) / 2


@kernel
def rain_from_storms(
    rng: np.random.Generator,
    storms: np.ndarray,
    moisture: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    step: float,
    out: np.ndarray,
) -> None:
    """Add the rain of `storms` to `out` (point, step).

    A storm is a row of start, duration, wind speed, wind direction, strength and convective
    share. `moisture` scales the rates day by day. Neither strength, share nor moisture changes
    how many random numbers are drawn, so a warmer run meets the same weather.
    """
    reach = np.sqrt(x * x + y * y).max()
    for storm in range(storms.shape[0]):
        start, duration, speed = storms[storm, 0], storms[storm, 1], storms[storm, 2]
        east, north = math.cos(storms[storm, 3]), math.sin(storms[storm, 3])
        strength, share = storms[storm, 4], storms[storm, 5]
        for kind in range(len(_KINDS)):
            smallest, largest, longest, mean_rate, births = _KINDS[kind]
            # Half the sides of the rectangle, along the wind, from which a cell can reach a point.
            width = reach + largest
            length = width + speed * longest / 2
            for _ in range(rng.poisson(births * 4e-3 * width * length * duration)):
                birth = start + duration * (rng.random() + rng.random()) / 2
                life = longest * (0.4 + 0.6 * rng.random())
                radius = smallest + (largest - smallest) * rng.random()
                along, across = length * (2 * rng.random() - 1), width * (2 * rng.random() - 1)
                rate = mean_rate * strength * rng.standard_exponential()
                if kind == _CONVECTIVE:
                    # Surface heating: nine times as many cells at 16:00 as at 04:00.
                    heating = (1 + 0.8 * math.cos((birth - 16) * math.pi / 12)) / 1.8
                    if rng.random() >= share * heating:
                        continue
                else:
                    rate *= 1 - share
                day = int(birth / 24)
                if rate == 0.0 or day >= moisture.size:
                    continue
                for point in range(x.size):
                    add_passage(
                        out[point],
                        step,
                        birth,
                        life,
                        x[point] * east + y[point] * north - along,
                        y[point] * east - x[point] * north - across,
                        speed,
                        radius,
                        rate * moisture[day],
                    )
