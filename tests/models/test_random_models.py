"""No status is false on random models. ``FPA_MODELS`` and ``FPA_SEED`` choose others."""

import os

import pytest
from support.referee_runner import count, table, verdict

MODELS = int(os.environ.get("FPA_MODELS", "60"))
SEED = int(os.environ.get("FPA_SEED", "0"))


def test_random_models_keep_their_promises():
    verdicts = [verdict(SEED, number) for number in range(MODELS)]
    counts = count(verdicts)
    print(table(counts))
    failures = [one.failure for one in verdicts if one.failure]
    assert not failures, "\n".join(failures)
    # Truthful statuses are not enough: nearly all models have to be solved.
    unsolved = [label for label in counts if "inaccurate" in label or "user_limit" in label]
    assert sum(counts[label] for label in unsolved) + counts["refused"] <= 0.05 * MODELS


@pytest.mark.parametrize(
    "number",
    [547, 8587, 15603],
    ids=["a second solve keeps its start", "long steps keep affine rows", "a huge multiplier"],
)
def test_models_that_few_seeds_draw(number):
    assert not verdict(41, number).failure


def test_momentum_does_not_rise_once_the_objective_has_levelled_off():
    assert not verdict(7, 138).failure
