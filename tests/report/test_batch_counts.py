"""A batch gives the count, summed over models that differ from one data set to the next."""

from functools import cache

import numpy as np
import pytest

import marglik as ml
from marglik.report.text import WIDTH

#: By data set, each model's count and evidence. In the second the best model has the other count.
EVIDENCES = {
    "plain": {"N=0": (0, 1.0), "N=1": (1, 200.0), "N=2": (2, 10.0)},
    "summed": {
        "N=1": (1, 100.0),
        "N=1, pseudo-voigt, student-t": (1, 80.0),
        "N=1, tailed, autoregressive": (1, 90.0),
        "N=2": (2, 40.0),
    },
}


def with_evidence(value):
    """A model whose ln Z is ln `value`, and for which Laplace's approximation is exact."""
    return ml.Model(lambda a: np.log(value * np.sqrt(2)) - a**2 / 2, a=ml.Normal(0, 1))


def build(evidences):
    return {name: with_evidence(z).labelled(N=count) for name, (count, z) in evidences.items()}


def batch_of(datasets, builder=build):
    return ml.compare_many(builder, datasets, methods="laplace", seed=1, workers=1)


@cache
def batch():
    return batch_of(EVIDENCES | {"bad": None})


def test_the_columns_of_the_count():
    plain, summed, bad = batch().rows
    assert (summed["count"], summed["count_runner_up"]) == (1, 2)
    assert summed["count_probability"] == pytest.approx(90 / 130, abs=1e-4)
    assert summed["count_probability[N=2]"] == pytest.approx(40 / 130, abs=1e-4)
    assert summed["count_log_bayes_factor"] == pytest.approx(np.log(90 / 40), abs=1e-4)
    assert (summed["best"], summed["count_of_best"], summed["runner_up"]) == ("N=2", 2, "N=1")
    assert plain["count_log_bayes_factor"] == pytest.approx(np.log(20), abs=1e-4)
    assert plain["count_verdict"] == plain["verdict"]
    assert bad["status"] == "failed" and "count" not in bad


def test_the_table_and_the_conclusion_lead_with_the_count():
    text = str(batch())
    header, *_ = (line.split() for line in text.splitlines() if line.startswith("data"))
    row, *_ = (line.split() for line in text.splitlines() if line.startswith("summed"))
    assert header[:5] == ["data", "status", "count", "probability", "over"]
    assert row[2:] == ["N=1", "0.692", "N=2", "0.81", "tie"]
    assert "N=1 is best in 1, a tie in 1" in text and max(map(len, text.splitlines())) <= WIDTH


def test_the_figure_has_a_line_for_each_count():
    top = ml.plot.across(batch(), ["a"]).axes[0]
    found = np.array([line.get_ydata() for line in top.lines], dtype=float)
    expected = [[1 / 211, np.nan], [200 / 211, 90 / 130], [10 / 211, 40 / 130]]
    np.testing.assert_allclose(found[:, :2], expected, atol=1e-4)


def test_single_models_keep_their_table():
    single = batch_of({"plain": EVIDENCES["plain"]})
    assert single.rows[0]["count"] == 1 and "count" not in str(single).splitlines()[1]
    unlabelled = batch_of({"a": 1}, lambda _: {"m": with_evidence(1), "n": with_evidence(9)})
    assert not [column for column in unlabelled.rows[0] if column.startswith("count")]
