"""Every estimator and every reading of one. A new one is one entry in a table here."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skglmmboot import (
    BoostedMixedRegressor,
    FractionalLogitMixedRegressor,
    JackknifeInference,
    WaldInference,
    compare_models,
    effects,
)
from tests.helpers import bootstrap

N_RESAMPLES = 39  # the fewest that give a 95% interval
KINDS = ("conditional", "marginal", "fixed")


def piped(model):
    """Behind a step that changes nothing, so that every case and frame can pass."""
    return Pipeline([("keep", FunctionTransformer()), ("model", model)])


def boosted(model):
    """A Pipeline can only go around it."""
    if isinstance(model, Pipeline):
        return piped(boosted(model[-1]))
    trees = HistGradientBoostingRegressor(max_iter=4, max_leaf_nodes=4)
    return BoostedMixedRegressor(model, trees, cv=3, random_state=0)


ESTIMATORS = {
    "regressor": lambda model: model,
    "bootstrap": lambda model: bootstrap(model, N_RESAMPLES),
    "jackknife": JackknifeInference,
    "wald": WaldInference,
    "boosted": boosted,
}
# The two that refit are the slowest, and share their readings with Wald.
every_estimator = pytest.mark.parametrize(
    "estimator",
    [
        pytest.param(
            name, marks=[pytest.mark.slow] * (name in ("bootstrap", "jackknife"))
        )
        for name in ESTIMATORS
    ],
)


def fit(estimator, case):
    wrap = ESTIMATORS[estimator]
    model = FractionalLogitMixedRegressor(**case.parameters())
    model = wrap(piped(model) if case.pipeline == "inside" else model)
    if case.pipeline == "outside":
        model = piped(model)
    rows = case.frame if case.training is None else case.training
    arguments = case.offsets(rows) | case.weights(rows)
    if isinstance(model, Pipeline):
        arguments = {f"model__{name}": value for name, value in arguments.items()}
    return model.fit(case.X(rows), case.y(rows), **arguments)


class View:
    """A fitted estimator, and what a reading passes to it."""

    def __init__(self, whole, case):
        self.whole, self.case, self.name = whole, case, case.name
        # A Pipeline hands on few methods. The others are its last step's.
        self.last = whole[-1] if isinstance(whole, Pipeline) else whole
        self.X, self.offset = case.X(case.frame), case.offsets(case.frame)
        self.by_a = {case.name("a"): list(case.levels)}
        self.terms = list(getattr(self.last, "term_names_", []))


@dataclass(frozen=True)
class Reading:
    read: Callable[[View], object]
    needs: str = "summary"  # the method without which an estimator lacks the reading
    by_row: bool = False
    coded: bool = False  # about coefficients, so it follows their coding and origin
    per_unit: bool = False  # it has a row per unit of each feature


def score(v):
    rows = v.case.frame
    return v.last.score(v.X, v.case.y(rows), **v.offset, **v.case.weights(rows))


def variance_shares(v):
    rows = v.case.frame
    given = v.offset | v.case.weights(rows)
    return v.last.variance_shares(v.X, v.case.y(rows), **given).to_frame("estimate")


def marginal_effects(v, **options):
    reference = {v.name("a"): v.case.levels[0]}
    return effects.marginal_effects(
        v.whole, v.X, reference=reference, **v.offset, **options
    )


def quantiles(v):
    weights = v.case.weights(v.case.frame)
    return v.last.predict_quantiles(v.X, 0.9, **v.offset, **weights)[:, 0]


def updated(v):
    """Give the training rows a second time, and average over the levels."""
    model, case = copy.deepcopy(v.last), v.case
    rows = case.frame if case.training is None else case.training
    model.update_levels(
        case.X(rows), case.y(rows), **case.offsets(rows), **case.weights(rows)
    )
    inner = getattr(model, "estimator_", model)
    (inner[-1] if isinstance(inner, Pipeline) else inner).handle_known = "marginalize"
    return model.predict(v.X, **v.offset)


def residuals(v):
    """Their chances, in one order: a count's random place depends on its position."""
    case = v.case
    rows = case.frame.sort_index()
    given = case.offsets(rows) | case.weights(rows)
    found = v.last.residuals(case.X(rows), case.y(rows), **given)
    return ndtr(found[~np.isnan(found)])


def level_means(v):
    """In the order of their size, since a level's label may be anything."""
    factors = v.last.random_effects_summary().index.unique("factor")
    if not len(factors):
        return 0.0
    table = v.last.marginal_means(v.X, factors[0], **v.offset)
    return np.sort(table["estimate"])


def comparison(v):
    case = v.case
    rows = case.frame if case.training is None else case.training
    given = case.offsets(rows) | case.weights(rows)
    table = compare_models({"model": v.whole}, case.X(rows), case.y(rows), **given)
    return table[["n_params", "aic"]].to_numpy().ravel()


def report(v):
    text = v.last.report()
    return float(bool(text and text.html))


READINGS = {
    **{
        f"predict {kind}": Reading(
            lambda v, kind=kind: v.whole.predict(v.X, kind=kind, **v.offset),
            "predict",
            by_row=True,
        )
        for kind in KINDS
    },
    **{
        f"predict_interval {kind}": Reading(
            lambda v, kind=kind: pd.DataFrame(
                v.last.predict_interval(v.X, kind=kind, **v.offset),
                columns=["lower", "upper"],
            ),
            "predict_interval",
            by_row=True,
        )
        for kind in KINDS
    },
    "quantiles of the mean": Reading(
        lambda v: pd.DataFrame(
            {
                "estimate": v.last.predict_quantiles(v.X, 0.9, of="mean", **v.offset)[
                    :, 0
                ]
            }
        ),
        "predict",
        by_row=True,
    ),
    "quantiles": Reading(quantiles, "predict", by_row=True),
    "predict, marginalized and updated": Reading(updated, "predict", by_row=True),
    "score": Reading(score, "predict"),
    "summary": Reading(lambda v: v.last.summary(), coded=True),
    "random_effects_summary": Reading(
        lambda v: v.last.random_effects_summary(), "predict"
    ),
    "variance_shares": Reading(variance_shares),
    "marginal_effects": Reading(marginal_effects, per_unit=True),
    "marginal_means": Reading(
        lambda v: v.last.marginal_means(v.X, [v.name("a"), v.name("t")], **v.offset)
    ),
    "weighted means of known levels": Reading(
        lambda v: v.last.marginal_means(
            v.X,
            v.name("t"),
            kind="conditional",
            sample_weight=v.case.frame["k"],
            **v.offset,
        )
    ),
    "pairwise means": Reading(
        lambda v: v.last.marginal_means(v.X, v.by_a, pairwise=True, **v.offset)
    ),
    "ratios within": Reading(
        lambda v: v.last.marginal_means(
            v.X, v.by_a, compare="control", within=v.name("t"), ratio=True, **v.offset
        )
    ),
    "odds ratios": Reading(
        lambda v: v.last.marginal_means(
            v.X, v.by_a, compare="control", ratio="odds", **v.offset
        )
    ),
    "effects between segments": Reading(
        lambda v: v.last.marginal_effects(
            v.X, within=v.by_a, compare="control", **v.offset
        ).xs(v.name("t")),
    ),
    "means of the levels": Reading(level_means),
    "compare_models": Reading(comparison, "feature_importances_"),
    "residuals": Reading(residuals),
    "table": Reading(lambda v: float(len(v.last.table())), "table"),
    "effect_curve": Reading(
        lambda v: effects.effect_curve(v.whole, v.X, v.name("z"), grid=3, **v.offset)
    ),
    "contrast of z": Reading(lambda v: v.last.contrast({v.terms[1]: 2}), "contrast"),
    "contrast of two terms": Reading(
        lambda v: v.last.contrast({v.terms[2]: 1, v.terms[3]: -1}),
        "contrast",
        coded=True,
    ),
    "joint_test of each term": Reading(
        lambda v: v.last.joint_test(), "joint_test", coded=True
    ),
    "joint_test of all terms": Reading(
        lambda v: v.last.joint_test({"all": v.terms[1:]}), "joint_test"
    ),
    "report": Reading(report, "report"),
}


def read(model, case, where=lambda reading: True):
    """Return the readings that the model has, each as a table."""
    view, tables = View(model, case), {}
    for name, reading in READINGS.items():
        if where(reading) and hasattr(view.last, reading.needs):
            table = reading.read(view)
            if not isinstance(table, pd.DataFrame):
                table = pd.DataFrame({"estimate": np.atleast_1d(table)})
            if reading.by_row:
                table = table.set_axis(case.frame.index).sort_index()
            tables[name] = table
    return tables


def results(estimator, case, where=lambda reading: True):
    return read(fit(estimator, case), case, where)


def rounding(table, column):
    """The solver is given the same problem, so only the last digits may differ."""
    return 1e-9 + 1e-7 * table[column].abs()


def solver_error(estimator):
    """Another path to the optimum: fits to 1e-5, refits to 0.005 standard errors."""

    def tolerance(table, column):
        if column.endswith("p_value"):
            # A resample that is almost tied with the estimate may change sides.
            counted = estimator == "bootstrap" and column == "p_value"
            return 0.005 + counted * 2 / (N_RESAMPLES + 1)
        if column in ("lower", "upper"):
            # The width is a multiple of the standard error, and so is a limit's error.
            width = (table["upper"] - table["lower"]).replace(np.inf, 0)
            return 1e-5 + 0.005 * width.fillna(0)
        if column == "estimate":
            return 1e-5 * (1 + table[column].abs())
        # Errors, their ratios and their squares.
        return 1e-5 + 0.01 * table[column].abs()

    return tolerance


def assert_same(actual, expected, tolerance=rounding, rows="labelled"):
    """Compare tables and their blanks; rows: "labelled", "unordered" or "renamed"."""
    assert list(actual) == list(expected)
    faults = [
        f"{name}: {fault}"
        for name in expected
        for fault in differences(actual[name], expected[name], tolerance, rows)
    ]
    assert not faults, "\n".join(faults)


def differences(got, wanted, tolerance, rows):
    if rows == "unordered":
        got, wanted = (t.iloc[np.argsort(labels(t))] for t in (got, wanted))
    same_rows = (
        len(got) == len(wanted) if rows == "renamed" else labels(got) == labels(wanted)
    )
    if not same_rows or list(got) != list(wanted):
        yield f"got\n{got}\nfor\n{wanted}"
        return
    for column in wanted:
        first, second = got[column].to_numpy(float), wanted[column].to_numpy(float)
        allowed = np.nan_to_num(np.asarray(tolerance(wanted, column), float), posinf=0)
        # Old NumPy's isclose takes no array of tolerances beside NaN.
        with np.errstate(invalid="ignore"):
            close = (np.abs(first - second) <= allowed) | (first == second)
        close |= np.isnan(first) & np.isnan(second)
        if not close.all():
            row = np.argmin(close)
            yield f"{column}[{labels(wanted)[row]}] is {first[row]}, not {second[row]}"


def labels(table):
    return [str(label) for label in table.index]
