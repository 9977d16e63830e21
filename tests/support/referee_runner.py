"""The referee's command line: judges many random models, going on after failures."""

import argparse
import signal
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

from .random_disguises import disguised_recipe
from .random_recipes import nested_recipe, recipe
from .referee import judge
from .referee_disguises import judge_disguised

RECIPES = {"flat": recipe, "nested": nested_recipe, "disguised": disguised_recipe}


class Verdict(NamedTuple):
    number: int
    labels: list
    failure: str
    seconds: float


@contextmanager
def watchdog(seconds):
    """Interrupt a solve that ignores its time limit, where the system has a CPU timer."""

    def interrupt(*_):
        raise TimeoutError(f"still running after {seconds:g} CPU seconds")

    if seconds is None or not hasattr(signal, "setitimer"):
        yield
        return
    previous = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def verdict(seed, number, time_limit=None, kind="flat"):
    """Judge one model. A broken promise or a crash becomes the text of a failure."""
    began, drawn, failure = time.process_time(), RECIPES[kind](seed, number), ""
    try:
        # A model takes two solves at most, and each may overrun a little.
        with watchdog(time_limit and 2 * time_limit + 10):
            labels = (judge_disguised if kind == "disguised" else judge)(
                drawn, time_limit=time_limit
            )
    except AssertionError as error:
        labels, failure = ["FAILED"], str(error) or traceback.format_exc(limit=-1)
    except Exception:
        labels, failure = ["CRASHED"], traceback.format_exc(limit=-2).strip()
    failure = failure and f"model {number} of seed {seed}: {failure}\n    {drawn}"
    return Verdict(number, labels, failure, time.process_time() - began)


def count(verdicts):
    return Counter(label for one in verdicts for label in ["models", *one.labels])


def table(counts):
    return "\n".join(f"{number:6} {label}" for label, number in sorted(counts.items()))


def main(arguments=None):
    """Return 1 if any model failed, and otherwise 0."""
    parser = argparse.ArgumentParser(description="Solve random models and judge the answers.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--kind",
        choices=RECIPES,
        default="flat",
        help="sums of atoms, nests, or convex models at misleading scales",
    )
    parser.add_argument("--models", type=int, default=60, help="how many models")
    parser.add_argument("--first", type=int, default=0, help="the first model's number")
    parser.add_argument("--only", type=int, nargs="+", metavar="K", help="just these numbers")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--time-limit", type=float, default=10, help="seconds for each solve")
    given = parser.parse_args(arguments)
    numbers = given.only or range(given.first, given.first + given.models)
    task = partial(verdict, given.seed, time_limit=given.time_limit, kind=given.kind)
    verdicts = []
    with ExitStack() as stack:
        run = stack.enter_context(ProcessPoolExecutor(given.jobs)).map if given.jobs > 1 else map
        for one in run(task, numbers):
            verdicts.append(one)
            if one.failure:
                print(one.failure, flush=True)
    print(f"\n{sum(one.seconds for one in verdicts):.0f} CPU seconds. The slowest models:")
    for one in sorted(verdicts, key=lambda one: -one.seconds)[:5]:
        print(f"{one.seconds:6.1f} s  model {one.number}: {one.labels[0]}")
    print(f"\n{table(count(verdicts))}")
    return int(any(one.failure for one in verdicts))
