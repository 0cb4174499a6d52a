"""What the report says."""

from collections.abc import Iterator

import numpy as np

from skglmmboot._inference.bootstrap.diagnostics import describe_losses
from skglmmboot._inference.bootstrap.record import Bootstrap
from skglmmboot._inference.jackknife.record import Jackknife
from skglmmboot._inference.record import Inference
from skglmmboot._inference.refits.plan import ROWS
from skglmmboot._messages import NOTE, counted
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import coefficients
from skglmmboot._readings.hypotheses import contrasts
from skglmmboot._readings.report import variances
from skglmmboot._readings.report.rendering import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    number,
    percent,
)
from skglmmboot._readings.report.worked_example import worked_example

_METHODS = {"studentized": "bootstrap-t", "percentile": "percentile", "basic": "basic"}
# A p-value is rough if fewer resamples than this lie beyond it; a tiny one may be.
_FEW, _TINY_P = 10, 0.002


def describe(analysis: Analysis) -> Iterator[Block]:
    inference = analysis.require_inference("report")
    yield Heading(f"{inference.name.capitalize()} inference")
    yield Facts(
        [*_model_facts(analysis, inference), *_method_facts(inference, analysis.level)]
    )
    yield Heading("Coefficients")
    yield from _coefficients(analysis, inference)
    yield from _joint_tests(analysis, inference)
    if analysis.ours and analysis.model.factors:
        yield Heading("Random effects")
        yield from _random_effects(analysis)
    if analysis.ours:
        yield from worked_example(analysis, inference)
    yield Heading("Diagnostics")
    for category, message in inference.diagnostics:
        yield Paragraph(f"{category}: {message}")
    if all(category == NOTE for category, _ in inference.diagnostics):
        yield Paragraph("No warnings.")


def _p_value(p_value: float, n_valid: int) -> str:
    """Print a p-value that no resample contradicts as the bound that it is."""
    bound = 2.0 / (n_valid + 1)
    if not p_value <= bound * (1 + 1e-9):
        return number(p_value, 2)
    unit = 10.0 ** (np.floor(np.log10(bound)) - 1)
    return f"<{np.ceil(bound / unit - 1e-9) * unit:.2g}"


def _model_facts(analysis: Analysis, inference: Inference) -> Iterator[tuple[str, str]]:
    model = analysis.ours
    yield "Model", analysis.model_name + " in a Pipeline" * bool(analysis.transform)
    data = f"{inference.basis.n_rows:,} rows"
    if model:
        data += f", y from {model.bounds[0]:g} to {model.bounds[1]:g}"
    yield "Data", f"{data}, mean {number(inference.basis.mean_y)}"
    if model and model.settings.formula:
        yield "Formula", str(model.settings.formula)
    if model and model.response.categories is not None:
        zero, one = model.response.categories.tolist()
        yield "Outcome", f"{model.response.name}: {one!r} counts as 1, {zero!r} as 0"
    if model and model.n_dropped:
        yield "Dropped", f"{counted(model.n_dropped, 'row')} with a missing value"
    if (weight := inference.basis.mean_weight) is None:
        yield "Weights", "none"
    elif not np.isnan(weight):
        kind = "trials" if model and model.response.has_trials else "sample_weight"
        yield "Weights", f"{kind}, mean {number(weight)}"
    counts = [
        f"{name}: {count:,} levels" for name, count in inference.basis.n_levels.items()
    ]
    yield "Groups", "; ".join(counts) or "none"
    if model:
        how = "estimated" if model.settings.estimates_dispersion else "fixed"
        if model.settings.estimates_dispersion and isinstance(inference, Bootstrap):
            lower, upper, _ = analysis.infer(inference.replicates.dispersion[None])[0]
            how += f", interval {number(lower)} to {number(upper)}"
        pearson = number(model.pearson_dispersion)
        yield "Dispersion", f"{number(model.dispersion)} ({how}); Pearson {pearson}"


def _method_facts(inference: Inference, level: float) -> Iterator[tuple[str, str]]:
    if isinstance(inference, Bootstrap):
        yield from _resampling_facts(inference, level)
    elif isinstance(inference, Jackknife):
        units = [
            f"each of the {count:,} "
            + ("rows" if name not in inference.basis.n_levels else f"levels of {name}")
            for name, count in inference.left_out.items()
        ]
        how = "refitted" if inference.is_refitted else "linearised"
        yield "Left out", f"{' and '.join(units)}, in turn ({how})"
        yield "Intervals", f"{percent(level)} t, on each term's own degrees of freedom"


def _resampling_facts(inference: Bootstrap, level: float) -> Iterator[tuple[str, str]]:
    plan, factors = inference.plan, list(inference.basis.n_levels.items())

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
    for index in np.flatnonzero(inference.basis.has_estimate):
        if loss := describe_losses(inference.replicates.causes[:, index]):
            terms_by_loss.setdefault(loss, []).append(inference.terms.names[index])
    losses = [
        f"{', '.join(terms)} lost {loss}" for loss, terms in terms_by_loss.items()
    ]
    yield "Lost resamples", "; ".join(losses) or "none"


def _coefficients(analysis: Analysis, inference: Inference) -> Iterator[Block]:
    table, limits = coefficients.summary(analysis), inference.of_terms(analysis.level)
    is_bootstrap, ratio_name = (
        isinstance(inference, Bootstrap),
        f"{inference.name[:4]}/base",
    )
    p_values = [number(p_value, 2) for p_value in limits.p_values]
    if is_bootstrap:
        p_values = list(map(_p_value, limits.p_values, limits.support))
    names = {"estimate": "estimate", "exp(est)": "exp_estimate"}
    names |= {"lower": "lower", "upper": "upper"}
    columns = {"term": list(table.index)}
    columns |= {head: list(map(number, table[name])) for head, name in names.items()}
    columns["p"] = p_values
    if not is_bootstrap:
        columns["df"] = [number(dof, 2) for dof in limits.support]
    if table["base_std_error"].notna().any():
        columns["base SE"] = list(map(number, table["base_std_error"]))
        columns[ratio_name] = [number(ratio, 2) for ratio in table["width_ratio"]]
    if not analysis.ours:  # its link need not be the logit
        del columns["exp(est)"]
    yield Table(list(columns), list(map(list, zip(*columns.values(), strict=True))))
    notes = [f"lower, upper: the {percent(analysis.level)} {inference.name} interval."]
    if ratio_name in columns:
        notes.append(f"{ratio_name}: its width over that of the model's own interval.")
    if any(p_value.startswith("<") for p_value in p_values):
        notes.append(
            "A p shown with < is the smallest that this many resamples can give."
        )
    if is_bootstrap and (limits.p_values < 0.05).any():
        notes.append(
            "Treat p-values below 0.05 with caution: their size says nothing of the "
            "size of an effect."
        )
        beyond = np.rint(0.5 * limits.p_values * (limits.support + 1) - 1.0)
        if ((beyond > 0) & (beyond < _FEW) & (limits.p_values > _TINY_P)).any():
            notes.append(f"The smallest rest on under {_FEW} resamples, and are rough.")
    yield Paragraph(" ".join(notes))


def _joint_tests(analysis: Analysis, inference: Inference) -> Iterator[Block]:
    groups = {
        name: own for name, own in contrasts.term_groups(analysis).items() if own[1:]
    }
    if not groups or not inference.can_test_jointly:
        return
    table = contrasts.joint_test(analysis, groups)
    rows = [
        [name, number(w), str(df), number(p, 2)]
        for name, w, df, p in table.itertuples()
    ]
    yield Heading("Joint tests")
    yield Table(["term", "Wald", "df", "p"], rows)


def _random_effects(analysis: Analysis) -> Iterator[Block]:
    table = variances.random_effects_summary(analysis)
    rows = [
        [f"{factor}: {parameter}", *map(number, values)]
        for (factor, parameter), *values in table.itertuples()
    ]
    yield Table(["", *table.columns], rows)
    note = "SDs are on the logit scale."
    weight = analysis.require_inference("report").basis.mean_weight
    shares = variances.intraclass_correlations(
        analysis.model, np.nan_to_num(weight or 1.0, nan=1.0)
    )
    listing = ", ".join(f"{name} {number(share, 2)}" for name, share in shares.items())
    note += f" Intraclass correlation, on that scale: {listing}."
    if analysis.model.singular:
        note += " The fit is singular: a variance is 0 or a correlation is 1 or -1."
    yield Paragraph(note)
