"""A made-up season with late reports, whose truth is known, and a study of it."""

import datetime

import numpy as np
import pandas as pd
from support import gamma

import ensemble

START = datetime.date(2024, 9, 1)  # a Sunday
SIZES = {"01": 2e6, "02": 5e6}
COMPLETE = {4: 0.7, 11: 0.9}  # by the days from a week's Saturday to a release, on Wednesdays


def date(day):
    return START + datetime.timedelta(day)


def model(**sections):
    return {
        "time": {"start": START, "days": 140},
        "population": {"size": {"regions": SIZES}},
        "parameters": {"r0": {"dist": "lognormal", "mean": 1.25, "sd": 0.1, "each": "region"}},
        "disease": {"r0": "r0", "generation_interval": gamma(3.2, 4)},
        "initial": {"incidence": 300},
        "outcomes": {"hospital": {"probability": 0.02, "enter": gamma(5, 4)}},
    } | sections


def releases(seed=0, weeks=range(5, 15), r0=(1.2, 1.25)):
    """Each release has every week so far. The last two weeks of each are short of what they will be."""
    study = ensemble.Study(**model(parameters={"r0": {"regions": dict(zip(SIZES, r0, strict=True))}}))
    daily = ensemble.solve(study)["hospital_new"].isel(scenario=0, member=0).sum("group").values[1:]
    final = np.random.default_rng(seed).poisson(daily.reshape(-1, 7, len(SIZES)).sum(axis=1))
    rows = [
        (date(7 * last + 10), date(7 * week + 6), code, round(final[week, r] * COMPLETE.get(7 * (last - week) + 4, 1)))
        for last in weeks
        for week in range(last + 1)
        for r, code in enumerate(SIZES)
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "location", "count"])


def study_of(table, folder, observation=None, **sections):
    table.to_csv(folder / "releases.csv", index=False)
    data = {"file": folder / "releases.csv", "as_of": "as_of", "x": "date", "y": "count", "region": "location"}
    complete = {"points": [[4, 0.7], [11, 0.9], [18, 1]]}
    admissions = {"series": "hospital_new", "period": 7, "data": data, "complete": complete} | (observation or {})
    defaults = {"observations": {"admissions": admissions}, "fit": {"method": "approximate", "draws": 200}}
    return ensemble.Study(**model(**defaults | sections))
