"""Real and simulated tables, each with one ordinary flaw: python -m benchmarks.flaws"""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jmboost import JointBoost, JointResults, ModelWarning, datasets, simulate
from tests.support.flawed import idle_terms_model, unassociated_model

from .common import main, repeat, show

PARTS = ("longitudinal", "shared", "survival")
RULES = ("cv", "probing")
Generator = np.random.Generator


@dataclass(frozen=True)
class Study:
    """The tables have the columns id, time, end and event. `is_test` marks the subjects that are held out."""

    table: pd.DataFrame
    markers: list[str]
    terms: dict[str, list[str]]  # by part
    options: dict[str, Any]
    simulation: dict[str, Any] | None = None  # the arguments that drew it
    flawed: tuple[str, ...] = ()  # the terms that the flaw has touched
    has_other_outcomes: bool = False  # if so, the strong terms are those of the flawed table itself

    def model(self) -> JointBoost:
        sides = {part: " + ".join(terms) or "1" for part, terms in self.terms.items()}
        longitudinal = f"{' + '.join(self.markers)} ~ {sides['longitudinal']}"
        roles = {"id": "id", "time": "time", "event_time": "end", "event": "event", **self.options}
        training = self.table[~self.table["is_test"]]
        return JointBoost.from_formula(longitudinal, sides["survival"], sides["shared"], data=training, **roles)

    def with_columns(self, columns: pd.DataFrame, rng: Generator) -> "Study":
        """Subject-level columns without any effect, in one formula or in all three."""
        parts = [PARTS, *([part] for part in PARTS), ["survival"]][rng.integers(5)]
        table = self.table.join(columns.set_axis(self.table["id"].unique()), on="id")
        terms = {part: own + list(columns) * (part in parts) for part, own in self.terms.items()}
        return replace(self, table=table, terms=terms)

    @property
    def n(self) -> int:
        return int(self.table["id"].nunique())

    def a_covariate(self, rng: Generator) -> tuple[str, str]:
        numeric = [(part, name) for part in PARTS for name in self.terms[part] if self.table[name].dtype.kind in "fi"]
        return numeric[rng.integers(len(numeric))]


def _with_test_set(table: pd.DataFrame, share: float, rng: Generator) -> pd.DataFrame:
    ids = table["id"].unique()
    return table.assign(is_test=table["id"].isin(rng.choice(ids, int(share * len(ids)), replace=False)))


def _pbc(rng: Generator) -> Study:
    pbc = datasets.load_pbc().dropna(subset="hepato").rename(columns={"year": "time", "years": "end"})
    first = pbc.groupby("id")[["edema", "albumin", "protime"]].transform("first").add_prefix("first_")
    table = pbc.join(first).assign(event=pbc["status"] == 2, log_bili=np.log(pbc["bili"]), log_ast=np.log(pbc["ast"]))
    markers, options = [
        (["log_bili"], {}),
        (["log_bili"], {"event": {"transplant": "status == 1", "death": "status == 2"}}),
        (["hepato"], {"family": "binomial", "re_formula": "1"}),
        (["log_bili", "albumin", "log_ast"], {"re_structure": "independent"}),
    ][rng.integers(4)]
    terms = {"longitudinal": ["sex"], "shared": ["trt", "first_edema"], "survival": ["age", *first]}
    return Study(_with_test_set(table, 0.25, rng), markers, terms, {"baseline": "weibull", **options})


def _aids(rng: Generator) -> Study:
    aids = datasets.load_aids().rename(columns={"patient": "id", "obstime": "time", "Time": "end", "death": "event"})
    table = aids.assign(first_CD4=aids.groupby("id")["CD4"].transform("first").round(-1))
    terms = {"longitudinal": ["AZT"], "shared": ["drug", "prevOI"], "survival": ["gender", "prevOI", "first_CD4"]}
    return Study(_with_test_set(table, 0.25, rng), ["CD4"], terms, {"baseline": "weibull"})


def _drawn(arguments: dict[str, Any], options: dict[str, Any]) -> Study:
    sim = simulate(**arguments)
    table = sim.data.rename(columns={"event_time": "end"}).assign(is_test=sim.data["id"] % 2 == 0)
    terms = {part: [name for name in table if name.startswith(part[:4])] for part in PARTS}
    return Study(table, [name for name in table if name.startswith("y")], terms, options, arguments)


def _simulated(rng: Generator) -> Study:
    """Effects of about three to ten standard errors, so that few and barely clear terms occur too."""
    n, family = int(rng.choice([200, 300, 600])), str(rng.choice(["gaussian"] * 3 + ["binomial", "poisson"]))
    size = np.sqrt(300 / n) * rng.uniform(0.6, 1.2)
    is_normal = family == "gaussian"
    arguments = {
        "n": 2 * n,
        "intercept": 0.5,
        "time_effect": 0.5,
        "longitudinal": [size * (0.07 if is_normal else 0.3)] * rng.integers(2),
        "shared": [size * 0.4] * rng.integers(2),
        "survival": [0.6 * size, -0.4 * size][: rng.integers(1, 3)],
        "alpha": [0.5, 0.0] if is_normal and rng.random() < 0.3 else 0.5,
        "lambda0": 0.4,
        "random_sd": (1.0, 0.5),
        "noise": 3,
        "family": family,
        "random_state": int(rng.integers(2**32)),
    }
    baseline = str(rng.choice(["constant", "weibull", "spline", "piecewise"]))
    return _drawn(arguments, {"baseline": baseline, "family": family, "re_formula": None if is_normal else "1"})


def no_flaw(study: Study, rng: Generator) -> Study:
    return study


def miscoded_value(study: Study, rng: Generator) -> Study:
    _, name = study.a_covariate(rng)
    table = study.table.astype({name: float})
    is_subject = table["id"] == rng.choice(table.loc[~table["is_test"], "id"].unique())
    table.loc[is_subject, name] = rng.choice([999, -999, 99_999, table[name].mean() + 30 * table[name].std()])
    return replace(study, table=table, flawed=(name,))


def rare_flags(study: Study, rng: Generator) -> Study:
    flags = [rng.permutation(study.n) < rng.integers(2, 7) for _ in range(50)]
    return study.with_columns(pd.DataFrame(np.transpose(flags).astype(int)).add_prefix("flag"), rng)


def log_normal_columns(study: Study, rng: Generator) -> Study:
    columns = rng.lognormal(sigma=rng.uniform(1, 2), size=(study.n, 20))
    return study.with_columns(pd.DataFrame(columns).add_prefix("assay"), rng)


def derived_duplicates(study: Study, rng: Generator) -> Study:
    part, name = study.a_covariate(rng)
    values = study.table[name]
    derived = {"other_unit": 12 * values + 1, "is_high": (values > values.mean()).astype(int)}
    derived["band"] = pd.cut(values, [-np.inf, values.mean(), values.mean() + values.std(), np.inf]).astype(str)
    terms = {**study.terms, part: [*study.terms[part], *derived]}
    return replace(study, table=study.table.assign(**derived), terms=terms, flawed=(name,))


def tiny_levels(study: Study, rng: Generator) -> Study:
    """Held-out subjects get the commonest level where theirs was never seen."""
    shares = 1 / np.arange(1, 21) ** 1.5
    is_test = study.table.groupby("id", sort=False)["is_test"].first().to_numpy()
    levels = rng.choice(20, study.n, p=shares / shares.sum())
    seen = np.where(np.isin(levels, levels[~is_test]), levels, 0)
    return study.with_columns(pd.DataFrame({"site": [f"site {level}" for level in seen]}), rng)


def bunched_events(study: Study, rng: Generator) -> Study:
    """The earliest 60 to 95% of the events move to the first 0.5% of follow-up, or all to one time there."""
    table = study.table
    subjects = table.drop_duplicates("id")
    limit, week = subjects.loc[subjects["event"] == 1, "end"].quantile(rng.uniform(0.6, 0.95)), table["end"].max() / 200
    is_early = (table["event"] == 1) & (table["end"] <= limit)
    shrink = (week / table["end"] if rng.random() < 0.3 else pd.Series(week / limit, table.index)).where(is_early, 1.0)
    table = table.assign(time=table["time"] * shrink, end=table["end"] * shrink)
    return replace(study, table=table, options={**study.options, "baseline": "spline"}, has_other_outcomes=True)


def strong_association(study: Study, rng: Generator) -> Study:
    """An association of 2 with a noisy marker; a real marker only gets the noise."""
    if study.simulation:
        changes = {"alpha": np.multiply(4, study.simulation["alpha"]).tolist(), "sigma2": 1.0, "lambda0": 0.05}
        return replace(_drawn(study.simulation | changes, study.options), has_other_outcomes=True)
    values = study.table[study.markers[0]]
    if study.options.get("family") == "binomial":
        noisy = values.where(rng.random(len(values)) > 0.1, 1 - values)
    else:
        noisy = values + values.std() * rng.normal(size=len(values))
    return replace(study, table=study.table.assign(**{study.markers[0]: noisy}), has_other_outcomes=True)


FLAWS: list[Callable[[Study, Generator], Study]] = [
    miscoded_value,
    rare_flags,
    log_normal_columns,
    derived_duplicates,
    tiny_levels,
    bunched_events,
    strong_association,
]


def _strong_terms(study: Study) -> set[tuple[str, str]]:
    """Those with |z| > 5 in the exact fit."""
    exact = study.model().fit_ml(progress=False)
    strong = exact.params.index[(exact.params / exact.bse).abs() > 5]
    columns = {(part, column.partition("[T.")[0]) for part, column in strong}
    return {(part, term) for part, term in columns if term in exact.selected.get(part, ())}


def _timed_fit(model: JointBoost, rule: str, seed: int) -> tuple[JointResults, float]:
    start = time.process_time()
    return model.fit(mstop=rule, random_state=seed, progress=False), time.process_time() - start


def _run(seed: int) -> list[dict[str, Any]]:
    """One clean study with each flaw in turn, under both stopping rules."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    clean = [_pbc, _simulated, _aids, _simulated, _pbc, _simulated][seed % 6](rng)
    clean_strong, rows = _strong_terms(clean), []
    clean_seconds: dict[tuple[str, str], float] = {}
    for flaw in (no_flaw, *FLAWS):
        study = flaw(clean, rng)
        strong = _strong_terms(study) if study.has_other_outcomes else clean_strong
        model, test = study.model(), study.table[study.table["is_test"]]
        null = model.fit(mstop=0, progress=False).loglike(test, per_subject=True)
        for rule in RULES:
            result, seconds = _timed_fit(model, rule, seed)
            if (key := (rule, study.options["baseline"])) not in clean_seconds:  # the same model on the clean table
                same_model = replace(clean, options=study.options).model()
                clean_seconds[key] = seconds if study is clean else _timed_fit(same_model, rule, seed)[1]
            wanted = [(part, term) for part, term in strong if term not in study.flawed]
            lost = [term for part, term in wanted if term not in result.selected[part]]
            row = {"seed": seed, "flaw": flaw.__name__.replace("_", " "), "rule": rule, "lost": lost}
            gains = result.loglike(test, per_subject=True) - null
            row |= {"strong": len(wanted), "time": seconds / clean_seconds[key]}
            rows.append(row | {"gain": gains.sum(), "standard error": gains.sem() * len(gains)})
    return rows


def flaws(runs: int) -> None:
    table = pd.DataFrame([row for rows in repeat(_run, runs) for row in rows])
    table["kept"] = table["lost"].map(len) == 0
    groups = [*table.groupby("flaw", sort=False), ("all flaws", table[table["flaw"] != "no flaw"])]
    show(
        ["flaw", "tables", "strong terms kept, cv", "probing", "largest time ratio", "fits below the null model"],
        (
            [
                name,
                len(rows) // len(RULES),
                *(f"{rows.loc[rows['rule'] == rule, 'kept'].mean():.1%}" for rule in RULES),
                f"{rows['time'].max():.1f}",
                int((rows["gain"] < 0).sum()),
            ]
            for name, rows in groups
        ),
    )
    print("\n" + table[~table["kept"] | (table["time"] > 5) | (table["gain"] < 0)].round(1).to_string(index=False))


def _first_pick(seed: int, carriers: int) -> str:
    warnings.simplefilter("ignore", ModelWarning)
    (term,) = idle_terms_model(seed, carriers).fit(mstop=1, progress=False).selected["survival"]
    return str(term.rstrip("0123456789"))


def _false_selections(seed: int) -> tuple[int, float]:
    stable = idle_terms_model(seed).stability_selection(q=2, cutoff=0.83, pairs=10, random_state=seed, progress=False)
    return len(stable.selected["survival"]), stable.pfer


def chance() -> None:
    """How often a term without any effect is picked first, beside a normal column."""
    rows = []
    for carriers in (3, 15, 40):
        picks = Counter(repeat(_first_pick, 400, carriers))
        rows.append([carriers, f"{picks['flag'] / picks['normal']:.2f}", f"{5 * picks['site'] / picks['normal']:.2f}"])
    show(["carriers", "a flag", "a factor with tiny levels"], rows)
    false, bound = np.mean(repeat(_false_selections, 60), axis=0)
    print(f"\nStability selection makes {false:.2f} false selections, under a bound of {bound:.2f}.")


def _association_pvalue(seed: int) -> float:
    warnings.simplefilter("ignore", ModelWarning)
    return unassociated_model(seed).fit(mstop="probing", progress=False).refit().pvalues["association", "value"]


def allocation() -> None:
    rejected = np.mean(np.array(repeat(_association_pvalue, 200)) < 0.05)
    print(f"\nWith candidates=, {rejected:.1%} of the studies without an association reject it at 5%.")


if __name__ == "__main__":
    main(__doc__, {"flaws": flaws, "chance": chance, "allocation": allocation}, runs=48)
