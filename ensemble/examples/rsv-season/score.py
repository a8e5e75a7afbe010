"""Set the projection beside the season that followed, and count what the infants' products avert."""

import pandas as pd

import ensemble

runs = ensemble.open("run.zarr")
counts = pd.read_csv("time-series.csv", dtype={"location": str}, parse_dates=["date"])
season = counts.query("target == 'inc hosp' and '2025-07-27' < date < '2026-06-07'")
observed = season.pivot_table("observation", "location", "age_group", aggfunc="sum")
metrics = runs["summary_by_region"].load()

infants = metrics.sel(metric="infant_admissions")
averted = infants.sel(scenario="E") - infants.sel(scenario="A")
answers = {
    "all admissions in A": metrics.sel(metric="hospital_total", scenario="A"),
    "infants' admissions in A": infants.sel(scenario="A"),
    "averted for each 100 immunised": 100 * averted / metrics.sel(metric="immunised", scenario="A"),
}
for title, values in answers.items():
    print(title, values.quantile([0.5, 0.05, 0.95], "member").to_pandas().round(2), sep="\n", end="\n\n")
print("observed", observed.assign(infants=observed["0-0.49"] + observed["0.5-0.99"])[["0-130", "infants"]].round())
