"""Compare fpa_retract with dccp on the four nonconvex examples, and print a Markdown table.

Each method gets one start on a fresh problem for each seed: its own automatic one, except for the
portfolio, where all start from the optimum without a limit on the assets. The seed also draws the
data, or sets the number of circles (7 to 11). "dccp, tuned" uses Clarabel and the best of a grid of
penalty settings for that example, picked in hindsight on the same seeds; the search is not timed.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from solvers import Result, from_start
from tables import markdown, number
from tqdm import tqdm

sys.path.append(str(Path(__file__).resolve().parents[1]))

import circle_packing
import obstacle_path
import phase_retrieval
import sparse_portfolio

FEASIBLE = 1e-4  # the largest violation of a success
TIE = 1e-3  # objectives this near, relative to the example's scale, count as equal
GRID = list(product((0.005, 0.1, 1, 10), (1.2, 2)))  # the first penalty, and its growth
HEADER = ["example", "method", "success", "best", "objective", "violation", "time (s)", "failures"]
LEGEND = f"""\
- success: runs that end `optimal` with every constraint met to {FEASIBLE:g}.
- best: successes that tie, to {TIE:g}, with the best of the three rows on that seed.
- objective: the mean over the successes. Larger is better for the circles, smaller elsewhere.
- violation: the largest over the runs that return a point. time: the median of the solve() calls.
- failures: the statuses other than `optimal`, and the exceptions.
- dccp gets phase retrieval in real variables with the objective lifted, which it needs."""


class Example(NamedTuple):
    """Builders of a fresh problem from a seed. ``scale`` stands in for an optimum near zero."""

    build: Callable[[int], cp.Problem]
    build_for_dccp: Callable[[int], cp.Problem] | None = None
    sign: int = 1
    scale: float = 0.0


def portfolio(seed: int) -> cp.Problem:
    data = sparse_portfolio.market(seed)
    unlimited, spread = sparse_portfolio.convex_model(*data)
    unlimited.solve(solver=cp.CLARABEL)
    problem, w = sparse_portfolio.model(*data)
    w.value = spread.value
    return problem


def lifted_phase_retrieval(seed: int) -> cp.Problem:
    A, magnitudes, _ = phase_retrieval.measurements(seed)
    x, t = cp.Variable(2 * A.shape[1]), cp.Variable()
    parts = cp.vstack([np.hstack([A.real, -A.imag]) @ x, np.hstack([A.imag, A.real]) @ x])
    misfit = cp.sum_squares(parts) - 2 * t + magnitudes @ magnitudes
    return cp.Problem(cp.Minimize(misfit), [t <= magnitudes @ cp.norm(parts, 2, axis=0)])


EXAMPLES = {
    "circles": Example(lambda seed: circle_packing.model(7 + seed % 5)[0], sign=-1),
    "path": Example(lambda seed: obstacle_path.model(*obstacle_path.obstacles(seed))[0]),
    "phase": Example(
        lambda seed: phase_retrieval.model(*phase_retrieval.measurements(seed)[:2])[0],
        lifted_phase_retrieval,
        scale=1.0,
    ),
    "portfolio": Example(portfolio),
}


def attempt(build: Callable[[], cp.Problem], method: str, **options: Any) -> Result:
    """Return the result of one solve. An exception counts as a failure."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return from_start(build, method, **options)
        except Exception as error:
            return Result(np.nan, np.nan, np.nan, type(error).__name__)


def values(results: Sequence[Result]) -> np.ndarray:
    """Return the objective of each success, and NaN for each failure."""
    return np.array(
        [
            run.objective if run.status == cp.OPTIMAL and run.violation <= FEASIBLE else np.nan
            for run in results
        ]
    )


def ties(example: Example, results: Sequence[Result], rivals: Sequence[Sequence[Result]]) -> int:
    """Return the number of seeds on which no rival is clearly better."""
    best = np.fmin.reduce([example.sign * values(rival) for rival in rivals])
    margin = TIE * np.maximum(np.abs(best), example.scale)
    return int(np.sum(example.sign * values(results) <= best + margin))


def summary(statistic: Callable[[Any], float], figures: Sequence[float]) -> float:
    """Return a statistic of the figures that are not NaN."""
    known = [figure for figure in figures if not np.isnan(figure)]
    return statistic(known) if known else np.nan


def compare(name: str, seeds: int, grid: Sequence[tuple], progress: tqdm) -> list[list[str]]:
    """Return the three rows of an example."""
    example = EXAMPLES[name]

    def runs(method: str, **options: Any) -> list[Result]:
        build = (example.build_for_dccp or example.build) if method == "dccp" else example.build
        results = []
        for seed in range(seeds):
            results.append(attempt(partial(build, seed), method, seed=seed, **options))
            progress.update()
        return results

    def median_time(results: Sequence[Result]) -> float:
        return summary(np.median, [run.seconds for run in results])

    methods = {"fpa_retract": runs("fpa_retract"), "dccp, defaults": runs("dccp")}
    tuned = {
        f"dccp, tuned (tau_ini={tau}, mu={mu})": runs(
            "dccp", solver=cp.CLARABEL, tau_ini=tau, mu=mu
        )
        for tau, mu in grid
    }

    def merit(label: str) -> tuple[float, ...]:
        results = tuned[label]
        successes = np.isfinite(values(results)).sum()
        return successes, ties(example, results, list(tuned.values())), -median_time(results)

    winner = max(tuned, key=merit)
    methods[winner] = tuned[winner]
    return [
        [
            name,
            method,
            f"{np.isfinite(values(results)).sum()}/{seeds}",
            f"{ties(example, results, list(methods.values()))}/{seeds}",
            number(summary(np.mean, values(results)), ".5g"),
            number(summary(np.max, [run.violation for run in results]), ".0e"),
            number(median_time(results), ".3f"),
            ", ".join(sorted({run.status for run in results} - {cp.OPTIMAL})) or "-",
        ]
        for method, results in methods.items()
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(EXAMPLES), default=list(EXAMPLES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="one seed and one tuned setting")
    args = parser.parse_args(argv)
    seeds, grid = (1, GRID[-1:]) if args.quick else (args.seeds, GRID)
    rows = []
    with tqdm(total=len(args.only) * (2 + len(grid)) * seeds, unit="solve") as progress:
        for name in args.only:
            progress.set_description(name)
            rows += compare(name, seeds, grid, progress)
    print(markdown(HEADER, rows), LEGEND, sep="\n\n")


if __name__ == "__main__":
    main()
