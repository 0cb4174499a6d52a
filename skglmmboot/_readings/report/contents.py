"""What the report says."""

from collections.abc import Callable, Iterator

import numpy as np

from skglmmboot._inference.bootstrap.bootstrap import Bootstrap
from skglmmboot._inference.bootstrap.diagnostics import describe_losses
from skglmmboot._inference.inference import Inference
from skglmmboot._inference.jackknife.jackknife import Jackknife
from skglmmboot._inference.refits.plan import ROWS
from skglmmboot._inference.wald.wald import Wald
from skglmmboot._messages import NOTE, Diagnostic, counted
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._process import watched_warnings
from skglmmboot._readings import coefficients
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.hypotheses import contrasts
from skglmmboot._readings.report import interactions, shares, variances
from skglmmboot._readings.report.rendering import (
    Block,
    Facts,
    Heading,
    Paragraph,
    TableBlock,
    number,
    outcomes,
    percent,
    rows_used,
)
from skglmmboot._readings.report.worked_example import worked_example

_METHODS = {"studentized": "bootstrap-t", "percentile": "percentile", "basic": "basic"}
# A p-value is called rough if fewer resamples than this lie beyond the estimate: its
# Monte Carlo error is then over about 1 / √10, or 30%.
_FEW = 10
# Below this p-value that error changes no conclusion; a judgement.
_TINY_P = 0.002


def describe(analyse: Callable[[], Analysis]) -> list[Block]:
    """Build the report's blocks, ending with the warnings raised on the way."""
    with watched_warnings(hold=False) as caught:
        analysis = analyse()
        inference = analysis.require_inference("report")
        blocks = list(_results(analysis, inference))
    heard = [(w.category.__name__, w.text) for w in caught]
    return [*blocks, *_diagnostics(analysis, inference, heard)]


def _results(analysis: Analysis, inference: Inference) -> Iterator[Block]:
    yield Heading(f"{inference.name.capitalize()} inference")
    yield Facts(
        [*_model_facts(analysis, inference), *_method_facts(inference, analysis.level)]
    )
    yield Heading("Coefficients")
    yield from _coefficients(analysis, inference)
    if levels := _levels(analysis, contrasts.term_groups(analysis), is_joint=False):
        yield Paragraph(
            "Beside an interaction or a power, a coefficient and its p-value hold only "
            f"as follows: {levels}."
        )
    yield from _joint_tests(analysis, inference)
    if analysis.ours and analysis.model.factors:
        yield Heading("Random effects")
        yield from _random_effects(analysis, inference)
    if analysis.ours:
        yield from _variance_shares(analysis, inference)
        yield from worked_example(analysis, inference)


def _diagnostics(
    analysis: Analysis, inference: Inference, heard: list[Diagnostic]
) -> Iterator[Block]:
    """List each distinct warning of the fit, the inference and the report itself."""
    of_fit = analysis.training["warnings"] if analysis.training else []
    distinct = dict.fromkeys([*of_fit, *inference.diagnostics, *heard])
    yield Heading("Diagnostics")
    for category, message in distinct:
        yield Paragraph(f"{category}: " + message.replace("\n", " "))
    if not analysis.training:
        lacks = "the shares of variance, the worked example and " * bool(analysis.ours)
        yield Paragraph(
            f"This estimator was pickled by an earlier release, so its report lacks "
            f"{lacks}any warnings about the input. Fit it again for those."
        )
    elif analysis.training["is_distorted"]:
        yield Paragraph("The shares of variance are distorted; see above.")
    elif all(category == NOTE for category, _ in distinct):
        yield Paragraph("No warnings.")


def _levels(analysis: Analysis, groups: dict[str, list[int]], is_joint: bool) -> str:
    """Say at which values of the other terms these groups of terms hold.

    A group that holds a feature and its square is tested jointly at every value. Only
    that feature's own coefficient holds at one.
    """
    terms = analysis.terms
    first = int(analysis.terms.has_intercept)
    names = terms.names[terms.features]
    encoding = analysis.ours.encoding if analysis.ours else None
    features = {name: [j - first for j in group] for name, group in groups.items()}
    products = analysis.training["products"] if analysis.training else []
    inner = [
        p
        for p in products
        if any(g[1:] and {*p[:2]} <= {*g} for g in features.values())
    ]
    outer = [product for product in products if product not in inner]
    clauses = [
        interactions.listing(features, interactions.conditions(encoding, outer, names))
    ]
    if not is_joint:
        alone = {name: [j] for j, name in enumerate(names)}
        clauses.append(
            interactions.listing(alone, interactions.conditions(None, inner, names))
        )
    return "; ".join(filter(None, clauses))


def _exact_p_value(p_value: float) -> str:
    return "<1e-300" if p_value < 1e-300 else number(p_value, 2)


def _p_value(p_value: float, n_valid: int) -> str:
    """Format a bootstrap p-value; the least possible, 2 / (R + 1), as a bound."""
    bound = 2.0 / (n_valid + 1)
    if not p_value <= bound * (1 + 1e-9):
        return number(p_value, 2)
    unit = 10.0 ** (np.floor(np.log10(bound)) - 1)
    return f"<{np.ceil(bound / unit - 1e-9) * unit:.2g}"


def _model_facts(analysis: Analysis, inference: Inference) -> Iterator[tuple[str, str]]:
    """Yield (label, text) pairs on the data and the model."""
    model = analysis.ours
    yield "Model", analysis.model_name + " in a Pipeline" * bool(analysis.transform)
    data = f"{inference.fit_summary.n_rows:,} rows"
    mean = number(inference.fit_summary.mean_y)
    if model:
        data += f", y bounded by {model.bounds[0]:.10g} and {model.bounds[1]:.10g}"
        (mean,) = outcomes([inference.fit_summary.mean_y], model.bounds)
    is_weighted = not np.isnan(inference.fit_summary.mean_weight or np.nan)
    yield "Data", f"{data}, {'weighted ' * is_weighted}mean {mean}"
    if model and model.settings.formula:
        yield "Formula", str(model.settings.formula)
    if model and model.response.categories is not None:
        zero, one = model.response.categories.tolist()
        yield "Outcome", f"{model.response.name}: {one!r} counts as 1, {zero!r} as 0"
    if model and model.n_dropped:
        yield "Dropped", f"{counted(model.n_dropped, 'row')} with a missing value"
    if (weight := inference.fit_summary.mean_weight) is None:
        yield "Weights", "none"
    elif not np.isnan(weight):
        kind = "trials" if model and model.response.has_trials else "sample_weight"
        if (
            kind == "trials"
            and analysis.training
            and analysis.training["has_sample_weight"]
        ):
            kind = "trials times sample_weight"
        yield "Weights", f"{kind}, mean {number(weight)}"
    if model and _has_offset(model):
        yield "Offset", "added to the linear predictor"
    if model and model.settings.alpha:
        yield "Penalty", f"L2, alpha={model.settings.alpha:g}: estimates are shrunk"
    n_levels = inference.fit_summary.n_levels
    counts = [f"{name}: {counted(count, 'level')}" for name, count in n_levels.items()]
    if counts and model and not model.factors:
        counts.append("no random effects")
    elif model and (others := list(n_levels)[len(model.factors) :]):
        counts.append(f"no random effect of {', '.join(others)}")
    yield "Groups", "; ".join(counts) or "none"
    if model:
        how = "estimated" if model.settings.estimates_dispersion else "fixed"
        if model.settings.estimates_dispersion and isinstance(inference, Bootstrap):
            lower, upper, _ = analysis.infer(inference.replicates.dispersion[None])[0]
            how += f", interval {number(lower)} to {number(upper)}"
        pearson = number(model.pearson_dispersion)
        yield "Dispersion", f"{number(model.dispersion)} ({how}); Pearson {pearson}"


def _method_facts(inference: Inference, level: float) -> Iterator[tuple[str, str]]:
    """Yield (label, text) pairs on how the intervals were made."""
    if isinstance(inference, Bootstrap):
        yield from _resampling_facts(inference, level)
    elif isinstance(inference, Jackknife):
        units = [
            f"each of the {count:,} "
            + (
                "rows"
                if name not in inference.fit_summary.n_levels
                else f"levels of {name}"
            )
            for name, count in inference.left_out.items()
        ]
        how = "refitted" if inference.is_refitted else "linearised"
        yield "Left out", f"{' and '.join(units)}, in turn ({how})"
        yield "Intervals", f"{percent(level)} t, on each term's own degrees of freedom"
    else:
        yield "Errors", "the model's, with its variances estimated again by REML"
        yield "Intervals", f"{percent(level)} t, on Satterthwaite's degrees of freedom"
        yield "Assumes", "that the random effects hold every source of shared noise"


def _resampling_facts(inference: Bootstrap, level: float) -> Iterator[tuple[str, str]]:
    """Yield (label, text) pairs on the bootstrap's scheme and its lost resamples."""
    plan = inference.plan
    factors = list(inference.fit_summary.n_levels.items())

    def drawn(factor: int) -> str:
        name, count = ("", len(plan.rows)) if factor == ROWS else factors[factor]
        units = "rows" if factor == ROWS else f"levels of {name}"
        return f"{count - plan.narrowness_correction:,} of the {count:,} {units}"

    schemes = [" and ".join(map(drawn, scheme)) for scheme in plan.schemes]
    count = sum(count for _, count in inference.seeds)
    text = "; ".join(f"{count:,} resamples, each drawing {s}" for s in schemes)
    if plan.min_unique_levels:
        text += f"; at least {plan.min_unique_levels} distinct"
    yield "Resampling", text
    method = f"{percent(level)} {_METHODS[inference.method]}"
    if inference.method == "studentized":
        kind = "cluster-robust" if inference.studentize == "robust" else "model"
        method += f", with {kind} standard errors"
    yield "Intervals", method + "; the envelope over the factors" * (len(schemes) > 1)
    terms_by_loss: dict[str, list[str]] = {}
    for index in np.flatnonzero(inference.fit_summary.has_estimate):
        if loss := describe_losses(inference.replicates.causes[:, index]):
            terms_by_loss.setdefault(loss, []).append(inference.terms.names[index])
    losses = [
        f"{', '.join(terms)} lost {loss}" for loss, terms in terms_by_loss.items()
    ]
    yield "Lost resamples", "; ".join(losses) or "none"


def _coefficients(analysis: Analysis, inference: Inference) -> Iterator[Block]:
    """Yield the table of coefficients, and its notes."""
    table = coefficients.summary(analysis)
    limits = inference.of_terms(analysis.level)
    is_bootstrap = isinstance(inference, Bootstrap)
    ratio_name = f"{inference.name[:4]}/base"
    p_values = list(map(_exact_p_value, limits.p_values))
    if is_bootstrap:
        p_values = list(map(_p_value, limits.p_values, limits.effective_size))
    names = {"estimate": "estimate", "exp(est)": "exp_estimate"}
    names |= {"lower": "lower", "upper": "upper"}
    columns = {"term": list(table.index)}
    columns |= {head: list(map(number, table[name])) for head, name in names.items()}
    columns["p"] = p_values
    if not is_bootstrap:
        columns["df"] = [number(dof, 2) for dof in limits.effective_size]
    if table["base_std_error"].notna().any():
        columns["base SE"] = list(map(number, table["base_std_error"]))
        columns[ratio_name] = [number(ratio, 2) for ratio in table["width_ratio"]]
    if not analysis.ours:  # its link need not be the logit
        del columns["exp(est)"]
    yield TableBlock(
        list(columns), list(map(list, zip(*columns.values(), strict=True)))
    )
    notes = [f"lower, upper: the {percent(analysis.level)} {inference.name} interval."]
    if analysis.ours and analysis.ours.aliased.any():
        notes.append(
            f"Aliased with other terms, and so not estimated but set to 0: "
            f"{', '.join(table.index[analysis.ours.aliased])}."
        )
    if analysis.ours and analysis.ours.separated.any():
        notes.append(
            "Without a finite estimate, so that any value shown is arbitrary: "
            f"{', '.join(table.index[analysis.ours.separated])}."
        )
    if ratio_name in columns:
        notes.append(f"{ratio_name}: its width over that of the model's own interval.")
    if is_bootstrap and any(p_value.startswith("<") for p_value in p_values):
        notes.append(
            "A p shown with < is the smallest that this many resamples can give."
        )
    if is_bootstrap and (limits.p_values < 0.05).any():
        notes.append(
            "Treat p-values below 0.05 with caution: their size says nothing of the "
            "size of an effect."
        )
        # Invert p = 2 (beyond + 1) / (R + 1).
        beyond = np.rint(0.5 * limits.p_values * (limits.effective_size + 1) - 1.0)
        if ((beyond > 0) & (beyond < _FEW) & (limits.p_values > _TINY_P)).any():
            notes.append(f"The smallest rest on under {_FEW} resamples, and are rough.")
    yield Paragraph(" ".join(notes))


def _joint_tests(analysis: Analysis, inference: Inference) -> Iterator[Block]:
    """Yield a joint test of each term that has several coefficients; F = Wald / df."""
    groups = {
        name: positions
        for name, positions in contrasts.term_groups(analysis).items()
        if positions[1:]
    }
    if not groups or not inference.can_test_jointly:
        return
    table = contrasts.joint_test(analysis, groups)
    rows = [
        [name, number(wald), str(df), _exact_p_value(p)]
        for name, wald, df, p in table[["statistic", "df", "p_value"]].itertuples()
    ]
    header = ["term", "Wald", "df", "p"]
    if isinstance(inference, Wald):
        header = ["term", "F", "df", "p"]
        for row, (_, wald, df, _, dof) in zip(rows, table.itertuples(), strict=True):
            row[1:3] = number(wald / max(df, 1)), f"{df}, {number(dof)}"
    yield Heading("Joint tests")
    yield TableBlock(header, rows)
    if levels := _levels(analysis, groups, is_joint=True):
        yield Paragraph(
            f"Beside an interaction, a term is tested only as follows: {levels}."
        )


def _random_effects(analysis: Analysis, inference: Inference) -> Iterator[Block]:
    """Yield the table of SDs and correlations, and its note."""
    table = variances.random_effects_summary(analysis)
    rows = [
        [f"{factor}: {parameter}", *map(number, values)]
        for (factor, parameter), *values in table.itertuples()
    ]
    yield TableBlock(["", *table.columns], rows)
    note = "SDs are on the logit scale."
    source = "refits" if inference.fit_summary.covariances is None else "jackknife"
    source = "model" if isinstance(inference, Wald) else source
    note += f" lower, upper: the {percent(analysis.level)} interval, from the {source}."
    if analysis.model.singular:
        note += (
            " The fit is singular: a variance is 0, or a random effect is determined "
            "by the others, as with a correlation of 1 or -1."
        )
    yield Paragraph(note)


def _variance_shares(analysis: Analysis, inference: Inference) -> Iterator[Block]:
    """Yield the shares of variance that ``fit`` stored, and their note."""
    if not (training := analysis.training):
        return
    yield Heading("Shares of variance")
    if training["shares"] is None:
        yield Paragraph("They could not be found in fit; call variance_shares.")
        return
    model = analysis.model
    pairs = zip(shares.share_names(model), training["shares"], strict=True)
    yield TableBlock(
        ["source", "share"], [[name, f"{share:.3f}"] for name, share in pairs]
    )
    rows = rows_used(training["n_sampled"][0], inference.fit_summary.n_rows)
    rows += ", by their weights" * (inference.fit_summary.mean_weight is not None)
    note = f"Of the variance of y, on its own scale, over {rows}. The fixed share"
    note += ", which includes the offset," * _has_offset(model)
    if model.factors:
        note += " is the marginal R², and a factor's is its intraclass correlation"
        note += ", slopes included" * any(factor.slopes for factor in model.factors)
    else:
        note += " is the R²"
    yield Paragraph(f"{note}.")
    if training["is_distorted"]:
        yield Paragraph(shares.DISTORTED)


def _has_offset(model: FittedModel) -> bool:
    return model.has_offset or model.has_offset_feature
