"""What the simulation scripts share: options, resumable runs and summaries."""

import argparse
import json
import sys
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

sys.path.append(str(Path(__file__).parent.parent / "tools"))
from tables import print_table as print_table

N_RESAMPLES = 199
Record = dict[str, Any]


def parse_options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--size",
        choices=["smoke", "quick", "full"],
        default="quick",
        help="smoke takes seconds, quick minutes; full gives the documented figures",
    )
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="run the cases whose name has this")
    return parser.parse_args()


def generator(*key: object) -> np.random.Generator:
    """Seed by name, so that a data set does not depend on what else is run."""
    return np.random.default_rng([zlib.crc32(str(part).encode()) for part in key])


def _run_one(simulate: Callable[[str, int], Record], case: str, number: int) -> Record:
    with threadpool_limits(1):
        return {"case": case, "number": number, **simulate(case, number)}


def run(
    simulate: Callable[[str, int], Record],
    tasks: Sequence[tuple[str, int]],
    name: str,
    options: argparse.Namespace,
) -> pd.DataFrame:
    """Run each (case, number) that the output file does not hold yet."""
    path = options.output / f"{name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    # A run that was killed may have left half a line.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    path.write_text("".join(f"{line}\n" for line in lines))
    records = {(r["case"], r["number"]): r for r in map(json.loads, lines)}
    tasks = [task for task in tasks if options.only in task[0]]
    missing = [task for task in tasks if task not in records]
    results = Parallel(options.n_jobs, return_as="generator")(
        delayed(_run_one)(simulate, *task) for task in missing
    )
    with path.open("a", buffering=1) as file:
        for record in tqdm(results, name, total=len(missing), disable=None):
            line = json.dumps(record, default=lambda value: value.tolist())
            file.write(f"{line}\n")
            records[record["case"], record["number"]] = json.loads(line)
    return pd.DataFrame([records[task] for task in tasks])


def covers(intervals: Any, truth: Any) -> np.ndarray:
    lower, upper = np.asarray(intervals).T
    return (lower <= truth) & (truth <= upper)


def percent(values: Any) -> str:
    """Format a rate, from one value per data set, with its Monte Carlo error."""
    values = np.asarray(list(values), dtype=float)
    return f"{100 * values.mean():.1f} ± {100 * values.std() / len(values) ** 0.5:.1f}"


def stacked(runs: pd.DataFrame, column: str) -> np.ndarray:
    return np.array(runs[column].tolist(), dtype=float)


def span(rates: np.ndarray) -> str:
    """Format the lowest and the highest of some rates, in percent."""
    return "–".join(dict.fromkeys(f"{100 * r:.1f}" for r in (rates.min(), rates.max())))
