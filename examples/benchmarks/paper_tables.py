"""Reproduce Tables 1 and 2 of the paper, beside its figures.

As in the paper, FPA and ESQM (named with its delta) start from SPGL1's point, and their times leave
out QR and SPGL1. "FPA default" is given nothing, so its time is the whole cost. The paper's bound M
is left out, because the solver needs none and it does not change the solutions.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import cvxpy as cp
import instances
import numpy as np
import pipeline
from paper_figures import COLUMNS, SIZES, published
from solvers import timed
from tables import markdown, number
from tqdm import tqdm

MODELS = {
    "gaussian": ("Table 1: Gaussian noise", instances.gaussian),
    "cauchy": ("Table 2: Cauchy noise", instances.cauchy),
}
FROM_THE_PAPERS_START = {
    "FPA": {"method": "fpa_retract"},
    **{f"ESQM {delta}": {"method": "esqm_ls", "delta": delta} for delta in (0.5, 0.1, 0.02)},
}
FORMATS = (".2f", ".0f", ".3f", ".1e")


def measure(instance: instances.Instance) -> Iterator[tuple[str, list[float], str | None]]:
    """Yield each method's name, its figure for each column, and its status if it has one."""

    def quality(x: np.ndarray | None) -> list[float]:
        return [np.nan] * 2 if x is None else [instance.recovery_error(x), instance.residual(x)]

    slater, seconds = timed(pipeline.slater_point, instance)
    yield "QR", [seconds, np.nan, *quality(None)], None
    rough, seconds = timed(pipeline.spgl1_point, instance)
    yield "SPGL1", [seconds, np.nan, *quality(rough)], None
    start = pipeline.retract(instance, rough, slater)
    for name, options in {
        **FROM_THE_PAPERS_START,
        "FPA default": {"method": "fpa_retract"},
    }.items():
        problem, x = instance.model()
        given = pipeline.paper_options(x, start, slater) if name in FROM_THE_PAPERS_START else {}
        _, seconds = timed(problem.solve, **options, **given)
        yield name, [seconds, problem.solver_stats.num_iters, *quality(x.value)], problem.status


def table(model: str, size: float, seeds: int, progress: tqdm) -> str:
    """Return the means over the seeds, beside the paper's figures for the nearest size."""
    title, make = MODELS[model]
    figures, statuses = defaultdict(list), defaultdict(list)
    for seed in range(seeds):
        for method, row, status in measure(make(size, seed)):
            figures[method].append(row)
            statuses[method].append(status)
        progress.update()

    nearest = min(SIZES, key=lambda listed: abs(listed - size))
    rows = []
    for method, found in figures.items():
        pairs = zip(np.mean(found, axis=0), published(model, method, nearest), FORMATS, strict=True)
        cells = [number(figure, spec) for *pair, spec in pairs for figure in pair]
        solved = f"{statuses[method].count(cp.OPTIMAL)}/{seeds}" if any(statuses[method]) else "-"
        rows.append([method, *cells, solved])
    header = ["method", *(name for column in COLUMNS for name in (column, "paper")), "optimal"]
    caption = f"{title}, size {size:g}, mean of {seeds} seeds (paper: size {nearest}, mean of 20)"
    return f"{caption}\n\n{markdown(header, rows)}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=float, default=[0.5], help="the paper's i")
    parser.add_argument("--seeds", type=int, default=3, help="instances of each size")
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--paper", action="store_true", help="sizes 2 to 10 and 20 seeds: hours")
    args = parser.parse_args(argv)
    sizes, seeds = (SIZES, 20) if args.paper else (args.sizes, args.seeds)
    with tqdm(total=len(args.models) * len(sizes) * seeds, unit="instance") as progress:
        for model, size in product(args.models, sizes):
            progress.set_description(f"{model} {size:g}")
            progress.write(table(model, size, seeds, progress) + "\n")


if __name__ == "__main__":
    main()
