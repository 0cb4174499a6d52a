"""A cluster is the same whether or not the model holds its column."""

import pytest
from numpy.testing import assert_allclose

from skglmmboot import FractionalLogitMixedRegressor, JackknifeInference
from tests.helpers import bootstrap, quiet
from tests.invariances.cases import cases, for_all


@quiet
@pytest.mark.parametrize(
    "wrap",
    [
        lambda model, by: JackknifeInference(model, leave_out=by),
        lambda model, by: bootstrap(model, 39, resample_by=by),
    ],
    ids=["jackknife", "bootstrap"],
)
@for_all(case=cases(formula=True))
def test_a_copy_of_a_factor_outside_the_model_is_that_factor(wrap, case):
    rows = case.frame.assign(copy=case.frame["g"])
    model = FractionalLogitMixedRegressor(**case.parameters())
    given = case.offsets(rows) | case.weights(rows)
    inside, outside = (wrap(model, by).fit(rows, **given) for by in ("g", "copy"))
    assert_allclose(outside.conf_int_, inside.conf_int_, rtol=1e-6, atol=1e-8)
