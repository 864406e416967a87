"""A log with times, in which tastes change and units come and go."""

import numpy as np
import pandas as pd

DAY = 86_400.0
START = pd.Timestamp("2025-01-01")


def drifting(units=240, towns=4, days=120, moved_on=40, rows=12, seed=0):
    """Each unit shops in its town, which is `unit % towns` from the day `moved_on`.

    Before that it shopped in another, so the older rows mislead. A fifth of the units arrive late.
    """
    random = np.random.default_rng(seed)
    unit = np.repeat(np.arange(units), rows)
    first_day = np.where(unit < 0.8 * units, 0, (unit / units - 0.8) * 5 * days)
    day = first_day + (days - first_day) * random.random(len(unit)) ** 2
    town = np.where(day < moved_on, unit // towns, unit) % towns
    items = [f"i{at}-{n}" for at, n in zip(town, random.integers(15, size=len(unit)), strict=True)]
    return pd.DataFrame(
        {"unit": [f"u{n}" for n in unit], "item": items, "time": np.round(day * DAY), "weight": 1.0}
    )


def with_timestamps(log):
    """The log as a user has it, with a column `ts`."""
    return log[["unit", "item"]].assign(ts=START + pd.to_timedelta(log["time"], unit="s"))
