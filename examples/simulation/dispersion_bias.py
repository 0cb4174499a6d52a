"""How well ``dispersion="estimate"`` recovers a coefficient and an SD, both 1."""

import warnings

from harness import Record, generator, parse_options, print_table, run

from skglmmboot import FractionalLogitMixedRegressor
from skglmmboot.datasets import make_fractional_mixed
from skglmmboot.exceptions import ApproximationWarning, SmallGroupsWarning

N_DATA_SETS = {"smoke": 1, "quick": 20, "full": 100}
N_GROUPS = 400
CASES = {
    str(case): case
    for case in (
        (n_quadrature, intercept, size, rho)
        for n_quadrature in (1, 15)
        for intercept, sizes in ((0, (2, 3, 5, 25)), (-3, (5,)), (-5, (5, 25)))
        for size in sizes
        for rho in (0.2, 0.4, 0.6, 0.8, 0.9)
        if n_quadrature == 1 or size < 25
    )
}


def simulate(case: str, number: int) -> Record:
    n_quadrature, intercept, size, rho = CASES[case]
    X, y, groups = make_fractional_mixed(
        N_GROUPS * size,
        1,
        n_levels=N_GROUPS,
        coef=1.0,
        intercept=intercept,
        rho=rho,
        random_state=generator(str((intercept, size, rho)), number),
        return_X_y_groups=True,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = FractionalLogitMixedRegressor(
            dispersion="estimate", n_quadrature=n_quadrature
        ).fit(X, y, groups)
    categories = {warning.category for warning in caught}
    return {
        "points": n_quadrature,
        "intercept": intercept,
        "size": size,
        "rho": rho,
        "coefficient": model.coef_[0],
        "sd": model.random_covariance_["group"][0, 0] ** 0.5,
        "warned": bool(categories & {ApproximationWarning, SmallGroupsWarning}),
    }


def main() -> None:
    options = parse_options(__doc__)
    tasks = [(case, n) for n in range(N_DATA_SETS[options.size]) for case in CASES]
    results = run(simulate, tasks, "dispersion_bias", options)
    means = results.groupby(["intercept", "size", "points", "rho"], sort=False)[
        ["coefficient", "sd", "warned"]
    ]
    rows: dict[tuple[int, ...], Record] = {}
    for (*key, rho), coefficient, sd, warned in means.mean().itertuples():
        row = rows.setdefault(
            tuple(key), dict(zip(["intercept", "rows", "points"], key, strict=True))
        )
        row[f"ρ = {rho}"] = f"{coefficient:.2f} / {sd:.2f} / {warned:.0%}"
    print_table(
        "Mean coefficient / mean SD / data sets with a warning",
        sorted(rows.values(), key=lambda row: (-row["intercept"], row["rows"])),
    )
    print("Largest Monte Carlo errors by intercept")
    print(means.sem().groupby("intercept").max().iloc[:, :2].round(3))


if __name__ == "__main__":
    main()
