"""An inference's warnings about features: redundant ones, and those made from y."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import get_tags

from skglmmboot._estimators.pipelines import routing, wrapped
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._messages import Diagnostic, as_diagnostics, listed
from skglmmboot._model.diagnostics.estimability import full_bases
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.hypotheses.contrasts import term_groups
from skglmmboot.exceptions import AliasedColumnsWarning, SupervisedStepWarning


def diagnose_features(estimator: object, full: FullFit) -> list[Diagnostic]:
    return as_diagnostics(
        [*_explain_bases(estimator, full), *_diagnose_steps(estimator)]
    )


def _explain_bases(estimator: object, full: FullFit) -> Iterator[Warning]:
    """Say why a full one-hot encoding or spline basis leaves a blank in the summary."""
    model = full.model
    if not (model and model.aliased.any() and full.features is not None):
        return
    blanks = model.estimability.dropped[full_bases(model, full.features)]
    if not len(blanks):
        return
    transform = wrapped.transform_of(estimator)
    analysis = Analysis(
        "", full.terms, model, transform=transform, columns=full.columns
    )
    groups = term_groups(analysis).items()
    columns = [
        name for name, terms in groups if terms[1:] and np.isin(terms, blanks).any()
    ]
    yield AliasedColumnsWarning(
        f"The features{f' of {listed(columns)}' * bool(columns)} hold a full one-hot "
        "encoding or spline basis, which has one more column than the model needs. "
        f"The coefficient of {listed(full.terms.names[blanks])} is therefore set to 0 "
        "and has no interval. Predictions, effects, means and joint tests are not "
        'affected. To drop the extra column, use OneHotEncoder(drop="first") or '
        "SplineTransformer(include_bias=False)."
    )


def _diagnose_steps(estimator: object) -> Iterator[Warning]:
    steps = (part for step in routing.transformers(estimator) for part in _parts(step))
    names = dict.fromkeys(type(step).__name__ for step in steps if _learns_from_y(step))
    if names:
        yield SupervisedStepWarning(
            f"The step {listed(names)} was fitted on y, once, so the intervals leave "
            "out its sampling error. They are too narrow, and the p-values too small. "
            "Use a step that ignores y, such as OneHotEncoder, or make the column a "
            "grouping factor; or fit the step on other rows, and wrap it in "
            "FrozenEstimator."
        )


def _parts(step: Any) -> Iterator[Any]:
    """Yield the transformers that a fitted step is made of."""
    if isinstance(step, Pipeline):
        inner = [part for _, part in step.steps]
    elif isinstance(step, FeatureUnion):
        inner = [part for _, part in step.transformer_list]
    elif isinstance(step, ColumnTransformer):
        outputs = step.output_indices_
        inner = [p for name, p, _ in step.transformers_ if outputs[name].stop]
    else:
        inner = []
        yield step
    for part in inner:
        yield from _parts(part)


def _learns_from_y(step: Any) -> bool:
    """Tell whether a step is fitted on y.

    scikit-learn's tags say so, except for selectors, whose tags leave y optional.
    """
    if isinstance(step, FrozenEstimator) or not hasattr(step, "__sklearn_tags__"):
        return False
    if isinstance(step, SelectorMixin):
        if getattr(step, "prefit", False) or getattr(step, "k", None) == "all":
            return False
        if hasattr(step, "score_func"):
            return True
        if hasattr(step, "estimator"):
            return _learns_from_y(routing.last_step(step.estimator))
    try:
        return bool(get_tags(step).target_tags.required)
    except AttributeError:  # it has a mixin of scikit-learn's, but not BaseEstimator
        return False
