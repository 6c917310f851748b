import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xcascade.products.study.sewer_rain import route_basin


def test_one_storm_by_hand():
    # 20 mm in an hour: 3.6 drain and 5 stay. It comes once in each of four years.
    rain = np.zeros(1461 * 24)
    rain[100 :: 365 * 24][:4] = 20
    assert route_basin(rain, 60)[:2] == pytest.approx((1, 114))
    assert route_basin(0 * rain, 60) == (0, 0, 0)


@given(st.integers(0, 2**32), st.sampled_from([5, 15, 60]))
def test_it_equals_a_basin_followed_step_by_step(seed, step):
    rng, per_day = np.random.default_rng(seed), 1440 // step
    rain = rng.gamma(0.4, step / 3, 30 * per_day) * np.repeat(rng.random(5 * per_day) < 0.2, 6)
    rain[:per_day] = np.nan
    level = unlimited = overflow = 0.0
    spill_days, peaks = set(), [0.0, 0.0]
    for position, amount in enumerate(np.nan_to_num(rain)):
        if unlimited == 0:
            peaks.append(0.0)
        level, unlimited = (max(held + amount - 0.06 * step, 0) for held in (level, unlimited))
        peaks[-1] = max(peaks[-1], unlimited)
        if level > 5:
            overflow, level = overflow + level - 5, 5
            spill_days.add(position // per_day)
    years, found = 29 / 365.25, route_basin(rain, step)
    assert found[:2] == pytest.approx((len(spill_days) / years, 10 * overflow / years))
    # So short a record has two peaks, and the line goes through both.
    second, first = sorted(peaks)[-2:]
    rare, frequent = np.log([2.2 / 0.6 * years / 2, 2.2 / 1.6 * years / 2])
    storage = first + (first - second) / (rare - frequent) * (np.log(2) - rare)
    assert found.storage == pytest.approx(10 * storage)
