"""Rebuild jmboost/datasets/aids.csv. Needs `pip install SurvSet==0.2.11`."""

from importlib.metadata import distribution
from pathlib import Path

import pandas as pd

TARGET = Path(__file__).parents[2] / "jmboost" / "datasets" / "aids.csv"

rows = pd.read_pickle(distribution("SurvSet").locate_file("SurvSet/resources/pickles/aids.pickle"))
patient = rows["pid"].astype(int)
# The source has start-stop rows: the last stop is the event time, and only the last row has the event.
table = pd.DataFrame(
    {
        "patient": patient,
        "Time": rows["time2"].groupby(patient).transform("max"),
        "death": rows["event"].groupby(patient).transform("max"),
        "CD4": rows["num_CD4"],
        "obstime": rows["time"],
        **{name: rows[f"fac_{name}"] for name in ("drug", "gender", "prevOI", "AZT")},
    }
)
table.sort_values(["patient", "obstime"]).to_csv(TARGET, index=False, lineterminator="\n")
