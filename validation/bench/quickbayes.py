"""The CPU time of each method beside that of quickBayes, which checks nothing."""

import tempfile

from validation.bench.speed import contend
from validation.pages import machine, markdown, publish

#: At most how many times as long each may take.
GOALS = {
    ("laplace", "muon"): 1,
    ("importance", "muon"): 3,
    ("laplace", "QENS"): 1,
    ("importance", "QENS"): 5,
    ("nested", "QENS"): 50,
    ("mcmc", "QENS"): 100,
}


def row(method, problem, cache):
    """The peer runs before and after, since the machine's pace varies."""
    names = "quickBayes", method, "quickBayes"
    before, ours, after = (contend(name, problem, 0, cache)[0] for name in names)
    peer, goal = (before + after) / 2, GOALS[method, problem]
    return [f"`{method}`, {problem}", f"{ours:.3g}", f"{peer:.3g}", f"{ours / peer:.1f}", goal]


def main():
    with tempfile.TemporaryDirectory() as cache:
        rows = [row(*each, cache) for each in GOALS]
    table = markdown(["ours", "seconds", "quickBayes", "times as long", "goal"], rows)
    publish("benchmarks.md", "quickbayes", f"{machine()}.\n\n{table}")
