"""The AIDS analysis of Griesbach, Mayr and Waldmann, beside the marginal booster and maximum likelihood.

Writes aids_paths.png and aids_patient.png to the current folder.
"""

import pandas as pd

from jmboost import JointBoost, datasets

aids = datasets.load_aids()
model = JointBoost.from_formula(
    longitudinal="CD4 ~ 1",
    survival="gender + AZT + prevOI",
    shared="drug + obstime",
    data=aids,
    id="patient",
    time="obstime",
    event_time="Time",
    event="death",
)
as_published = {"method": "gradient", "step": 0.1, "start": "intercept"}

# The paper's search. Its own best triple, (20, 300, 120), lies on the edge of this grid, which draws a warning.
grid = range(20, 201, 20), range(30, 301, 30), range(15, 151, 15)
search = model.tune(grid=grid, folds=10, **as_published)
print(f"Best of {len(search.table)} triples by 10-fold cross-validation: {search.best}\n")

paper = model.fit(mstop=(20, 300, 120), **as_published)
print(paper.summary(), end="\n\n")
paper.plot_paths(part="survival").savefig("aids_paths.png", dpi=110)

fits = {"paper's stop": paper, "our search": search.fit(), "marginal": model.fit(), "ML": model.fit_ml()}
table = pd.DataFrame({name: fit.params for name, fit in fits.items()}).assign(SE=fits["ML"].bse)
print(table.round(3), end="\n\n")
print(fits["ML"].summary())
fits["ML"].plot_subject(aids, 7, landmark=6).savefig("aids_patient.png", dpi=110)
