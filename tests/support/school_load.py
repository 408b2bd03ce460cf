"""Made-up school load, in which a hot morning means a hot afternoon."""

import numpy as np

HOURS = (np.arange(96) + 0.5) / 4
DAY_SHAPE = 0.2 + 0.8 / (1 + np.exp(-3 * (HOURS - 7))) / (1 + np.exp(3 * (HOURS - 17)))


def school_days(schools, days, seed=0, peak_kw=1000):
    """kW by [school, day, quarter]. The weather moves all schools by 10%, and each meter is noisy by 1%."""
    random = np.random.default_rng(seed)
    weather = random.normal(1, 0.1, (1, days, 1)) * random.normal(1, 0.03, (schools, days, 1))
    return peak_kw * DAY_SHAPE * weather * random.normal(1, 0.01, (schools, days, 96))
