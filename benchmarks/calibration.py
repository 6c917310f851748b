"""How many runs does the calibration of `adaptive` need?

python benchmarks/calibration.py

Each record is calibrated several times, with other random numbers each time. Fresh runs then show
how far the figures still lie from the observed ones. The table gives root mean squares in %.
"""

from unittest.mock import patch

import common
import numpy as np
import pandas as pd

from xcascade.generators.adaptive import calibration

STATIONS = (
    "de_goerlitz",
    "de_rosenthal",
    "ch_zurich_area",
    "at_wien_innere_stadt",
    "br_rio_sao_cristovao",
    "de_kronach_hourly",
)
REPEATS, FRESH_RUNS = 4, range(10_000, 10_016)
EFFORTS = {
    "as shipped": {"_ROUNDS": calibration._ROUNDS},
    "28 runs, slopes from all days": {
        "_ROUNDS": ((6, 1.0), (6, 0.8), (8, 0.5), (8, 0.4)),
        "_PROBE_DAYS": 10**9,
    },
    "no calibration": {"_ROUNDS": ()},
}
GROUPS = {"Spells": slice(0, 8), "Autocorrelation": slice(8, 10), "2-year depths": slice(10, 15)}


def task_of(name: str) -> tuple:
    """The arguments with which the fit of a station calls the calibration."""
    rain, temperature = common.station(name)
    with patch.object(calibration, "calibrate", side_effect=lambda *given: given[-1]) as calibrate:
        rain.cascade.fit(temperature=temperature, generator="adaptive")
    simulate, days, usual = calibrate.call_args.args
    return simulate, days, usual


def errors(task: tuple, repeat: int) -> np.ndarray:
    simulate, days, usual = task

    def reseeded(days, values, seeds):
        return simulate(days, values, [100 * repeat + seed for seed in seeds])

    values = calibration.calibrate(reseeded, days, usual)
    return 100 * (np.mean(simulate(days, values, FRESH_RUNS), axis=0) - days.observed)


def main() -> None:
    tasks, table = [task_of(name) for name in STATIONS], {}
    for effort, constants in EFFORTS.items():
        with patch.multiple(calibration, **constants):
            found = np.array([errors(task, repeat) for task in tasks for repeat in range(REPEATS)])
        table[effort] = {
            name: np.sqrt(np.mean(found[:, part] ** 2)) for name, part in GROUPS.items()
        }
    common.show(pd.DataFrame(table).T, "Error in %", "{:.2f}")


if __name__ == "__main__":
    common.start()
    main()
