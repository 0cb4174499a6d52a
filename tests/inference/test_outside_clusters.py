"""Clusters that the model does not hold, against refits by hand and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import clone

from skglmmboot import FractionalLogitMixedRegressor as Model
from skglmmboot import JackknifeInference
from tests.helpers import bootstrap, quiet, school_design

X, Y, GROUPS, _, _ = school_design(n_rows=900)
TABLE = GROUPS.assign(x=X[:, 0], y=Y)
pytestmark = quiet


class Subclass(Model):
    """It is refitted as a clone, and not in batches."""


every_model = pytest.mark.parametrize(
    "model",
    [
        kind(formula=f"y ~ x{random}", dispersion="estimate")
        for kind in (Model, Subclass)
        for random in ("", " + (1 | class)", " + (1 | item)")
    ],
    ids=lambda model: f"{type(model).__name__} {model.formula}",
)


@every_model
def test_leaving_out_a_column_is_refitting_without_each_level(model):
    fitted = JackknifeInference(model, leave_out="school").fit(TABLE)
    shifts = fitted.influence().loc["school"] * fitted.standard_errors_
    for school in shifts.index[:3]:
        refit = clone(model).fit(TABLE[TABLE["school"] != school])
        assert_allclose(shifts.loc[school], refit.params_ - fitted.params_, atol=1e-3)
    assert fitted.left_out_ == ["school"]
    assert_allclose(
        fitted.predict(TABLE.drop(columns="school")),
        clone(model).fit(TABLE).predict(TABLE),
    )
    assert "levels of school" in fitted.report()


@every_model
@pytest.mark.parametrize("studentize", ["model", "robust"])
def test_a_resample_of_a_column_is_a_refit_on_its_rows(model, studentize):
    fitted = bootstrap(model, 5, resample_by="school", studentize=studentize).fit(TABLE)
    rows, labels = fitted.get_resample(2)
    drawn = TABLE.iloc[rows].reset_index(drop=True)
    drawn = drawn.assign(**{"school": labels} if labels.ndim == 1 else labels)
    refit = clone(model).set_params(cluster_by="school").fit(drawn)
    errors = (
        refit.robust_standard_errors_
        if studentize == "robust"
        else refit.standard_errors_
    )
    assert_allclose(fitted.bootstrap_params_[2], refit.params_, atol=1e-3)
    assert_allclose(fitted.bootstrap_standard_errors_[2], errors, rtol=0.01)


def test_a_pooled_models_sandwich_is_statsmodels():
    fitted = Model(formula="y ~ x", cluster_by="school").fit(TABLE)
    glm = sm.GLM(TABLE["y"], sm.add_constant(TABLE["x"]), sm.families.Binomial())
    clusters = {"groups": TABLE["school"], "use_correction": False}
    assert_allclose(
        fitted.robust_standard_errors_,
        glm.fit(cov_type="cluster", cov_kwds=clusters).bse,
        rtol=1e-4,
    )
    assert JackknifeInference(fitted).fit(TABLE).left_out_ == ["school"]


def test_a_missing_or_unknown_cluster_is_refused():
    model = Model(formula="y ~ x + (1 | class)", missing="drop")
    gappy = TABLE.assign(school=np.where(TABLE.index == 3, np.nan, TABLE["school"]))
    with pytest.raises(ValueError, match="leave_out: 'school' has 1 missing label"):
        JackknifeInference(model, leave_out="school").fit(gappy)
    with pytest.raises(ValueError, match="'county', which is unknown"):
        JackknifeInference(model, leave_out="county").fit(TABLE)
