"""Single fits and resamples of the paper's sizes, against glmm and glmmTMB."""

import warnings
from functools import partial

import peers
from threadpoolctl import threadpool_limits
from workloads import SMALL, TINY, Shape, Workload, is_smoke_run, print_table, race

from skglmmboot import BootstrapInference

GAPS = "gap: estimates in SE / SEs"


def single_fit(name: str, work: Workload, rounds: int) -> dict[str, str]:
    contenders = {"ours": lambda: work.fit(work.model())}
    if peers.is_installed("glmm"):
        contenders["glmm"] = peers.glmm_fit(work)
    results = race(rounds, **contenders)
    seconds, model = results["ours"]
    row = {"shape": name, "ours, ms": f"{1e3 * seconds:.1f}"}
    if "glmm" in results:
        row["vs glmm"] = f"{results['glmm'][0] / seconds:.2f}x"
        ours = (model.params_, model.standard_errors_)
        row[GAPS] = peers.disagreement([ours], [results["glmm"][1]])
    return row


def resamples(
    name: str, work: Workload, n_ours: int, n_peer: int, rounds: int
) -> dict[str, str]:
    """Our time is the whole bootstrap's; a peer gets its resamples ready-made."""

    def bootstrap(count: int, dispersion: float | str = 1.0) -> BootstrapInference:
        model = work.model(dispersion=dispersion)
        return work.fit(
            BootstrapInference(model, n_resamples=count, random_state=0, verbose=False)
        )

    first = bootstrap(n_peer)
    drawn = [work.resampled(*first.get_resample(r)) for r in range(n_peer)]
    ours = list(
        zip(first.bootstrap_params_, first.bootstrap_standard_errors_, strict=True)
    )
    contenders = {
        "ours": lambda: bootstrap(n_ours),
        "estimate": lambda: bootstrap(n_ours, "estimate"),
    }
    if peers.is_installed("glmm"):
        cold = [peers.glmm_fit(resample) for resample in drawn]
        warm = [peers.glmm_fit(resample, first.estimator_) for resample in drawn]
        contenders["cold"] = lambda: [fit() for fit in cold]
        contenders["warm"] = lambda: [fit() for fit in warm]
    results = race(rounds, **contenders)
    seconds = results["ours"][0] / n_ours
    row = {"shape": name, "ours, ms": f"{1e3 * seconds:.3f}"}
    row["cost of estimate"] = f"{results['estimate'][0] / results['ours'][0]:.2f}x"
    if "cold" in results:
        for start in ("cold", "warm"):
            row[f"vs glmm, {start}"] = f"{results[start][0] / n_peer / seconds:.1f}x"
        row[GAPS] = peers.disagreement(ours, results["cold"][1])
    if peers.is_installed("glmmTMB"):
        peer_seconds, answers = peers.glmmtmb_loop(drawn[:5])
        peers.disagreement(ours[:5], answers)
        row["vs glmmTMB"] = f"{peer_seconds / seconds:,.0f}x"
    effects = race(
        rounds,
        **{
            kind: lambda kind=kind: results["ours"][1].marginal_effects(
                work.X, work.groups, kind=kind
            )
            for kind in ("conditional", "marginal")
        },
    )
    slower = max(time for time, _ in effects.values())
    row["effects / bootstrap"] = f"{slower / results['ours'][0]:.2f}"
    return row


def quadrature(shape: Shape, n_resamples: int, rounds: int) -> dict[str, str]:
    work, row = Workload.of(shape), {"shape": str(shape)}
    for name, count in (("a fit", 0), ("a bootstrap", n_resamples)):
        contenders = {}
        for n_points in (1, 11):
            model = work.model(n_quadrature=n_points)
            boot = BootstrapInference(model, n_resamples=count, verbose=False)
            contenders[str(n_points)] = partial(work.fit, boot if count else model)
        (laplace, _), (exact, _) = race(rounds, **contenders).values()
        row[name] = f"{exact / laplace:.1f}x"
    return row


def main() -> None:
    smoke = is_smoke_run(__doc__)
    shapes = {"A": SMALL["A"]} if smoke else {**SMALL, "E": TINY}
    works = {name: Workload.of(shape) for name, shape in shapes.items()}
    print(*(f"{name}: {shape}" for name, shape in shapes.items()), "", sep="\n")
    rounds, n_ours, n_peer = (1, 99, 1) if smoke else (3, 3999, 50)
    print_table("One fit", [single_fit(n, w, 33 * rounds) for n, w in works.items()])
    rows = [resamples(n, w, n_ours, n_peer, rounds) for n, w in works.items()]
    print_table("Per resample", rows)
    tiny_groups = [SMALL["A"], SMALL["B"], Shape(2000, 3, (500,))][: 1 if smoke else 3]
    rows = [quadrature(shape, n_ours // 20, rounds) for shape in tiny_groups]
    print_table("The cost of 11 points of quadrature", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
