"""What ``verbose=True`` prints."""

from __future__ import annotations

import sys

import cvxpy as cp
import numpy as np

from cvxpy_fpa.display.iterate import Iterate
from cvxpy_fpa.display.rendering import WIDTH
from cvxpy_fpa.display.report import Report
from cvxpy_fpa.numerics.arrays import Array

LONGEST_SILENCE = 2.0  # seconds between two rows
BAR = 30

_HEADER = (
    f"{'iter':>5} {'objective':>15} {'violation':>9} {'residual':>9} {'beta':>9} {'tau':>9} "
    f"{'time':>8}  step"
)


class Log:
    """Prints the analysis, then the iterations of the first start, the restarts and a summary."""

    def __init__(self, report: Report) -> None:
        print("=" * WIDTH, "cvxpy_fpa".center(WIDTH).rstrip(), "=" * WIDTH, sep="\n")
        print(report, flush=True)
        self._printed: Iterate | None = None
        self._skipped: Iterate | None = None
        self._bar_is_open = self._table_is_over = False

    def add(self, current: Iterate) -> None:
        """Print iterations 1 to 10, then 20, 30, ..., 100, 200, ..., and never stay silent long."""
        if current.start or self._table_is_over:
            return
        if self._printed is None:
            _section("Iterations")
            print(_HEADER)
        elif not _is_round(current.k) and current.time - self._printed.time < LONGEST_SILENCE:
            self._skipped = current
            return
        self._print_row(current)

    def progress(self, done: int, total: int, best: float) -> None:
        """Draw a bar over the starts: in place on a terminal, and otherwise ten times at most."""
        if done == 1:
            self._end_table()
            self._table_is_over = True
            _section("Restarts")
        filled = BAR * done // total
        found = f"best {best:.8g}" if np.isfinite(best) else "no feasible point yet"
        line = f"[{'#' * filled:.<{BAR}}] {done}/{total} starts, {found}"
        if sys.stdout.isatty():
            self._bar_is_open = True
            print(f"\r{line:<{WIDTH}}", end="", flush=True)
        elif 10 * done // total > 10 * (done - 1) // total:
            print(line, flush=True)

    def summarise(self, problem: cp.Problem) -> None:
        """Print the result, once it is written back."""
        self._end_table()
        if self._bar_is_open:
            print()
        stats, extra = problem.solver_stats, problem.solver_stats.extra_stats
        lines = {
            "Status": problem.status,
            "Stop reason": extra["stop_reason"],
            "Objective": f"{problem.value:.10g}",
            "Subproblem": extra["subproblem"],
        }
        if extra["handover"]:
            lines["Hand-over"] = extra["handover"]
        if "restarts" in extra:
            lines["Best start"] = extra["restarts"]["best"].argmax()
            lines["Search"] = _search(extra["restarts"])
        if np.isfinite(extra["kkt_residual"]):
            lines["KKT residual"] = f"{extra['kkt_residual']:.2e}"
        lines["Iterations"] = stats.num_iters
        lines["Time"] = f"{stats.setup_time:.3g} s of set-up, {stats.solve_time:.3g} s of solving"
        _section("Summary")
        print(*(f"{name:<15}{text}" for name, text in lines.items()), sep="\n", flush=True)

    def _end_table(self) -> None:
        if self._skipped is not None:
            self._print_row(self._skipped)

    def _print_row(self, row: Iterate) -> None:
        self._printed, self._skipped = row, None
        print(
            f"{row.k:5d} {row.objective:15.8e} {row.violation:9.2e} {row.kkt_residual:9.2e} "
            f"{row.beta:9.2e} {row.tau:9.2e} {row.time:7.2f}s  {row.kind}",
            flush=True,
        )


def _search(table: dict[str, Array]) -> str:
    ran, optima = np.sum(table["stop_reason"] != "skipped"), table["optimum"].max()
    text = f"{table['reached_best'].sum()} of {ran} starts reached the best value; "
    text += f"{optima} distinct {'optimum' if optima == 1 else 'optima'}"
    dropped = np.sum(table["stop_reason"] == "dropped")
    return f"{text}; {dropped} dropped" if dropped else text


def _is_round(number: int) -> bool:
    return len(str(number).rstrip("0")) == 1


def _section(title: str) -> None:
    print("-" * WIDTH, title.center(WIDTH).rstrip(), "-" * WIDTH, sep="\n")
