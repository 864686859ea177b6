"""What marglik assumes of its dependencies' insides. A failure here names the adapter to mend."""

import inspect
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import marglik as ml

SOURCE = Path(ml.__file__).parent
IMPORT = re.compile(r"^\s*(?:from|import) ([\w.]+)", re.MULTILINE)


def imports():
    return {
        (path.relative_to(SOURCE).as_posix(), name)
        for path in SOURCE.rglob("*.py")
        for name in IMPORT.findall(path.read_text("utf-8"))
    }


def test_insides_are_imported_in_one_adapter_each():
    adapters = {
        r"pymc\.(?!dims$).*": "pymc_bridge/internals.py",
        r"dynesty\..*": "sampling/nested/dynesty_adapter.py",
        r"arviz.*": "pymc_bridge/stack.py",
    }
    for pattern, adapter in adapters.items():
        assert {path for path, name in imports() if re.fullmatch(pattern, name)} == {adapter}


def test_all_that_is_imported_is_declared():
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())[
        "project"
    ]
    listed = [*project["dependencies"], *project["optional-dependencies"]["data"], "distributed"]
    declared = {re.match(r"[\w-]+", each)[0].replace("-", "_") for each in listed}
    used = {name.split(".")[0] for _, name in imports()} & set(packages_distributions())
    assert used - declared - {"marglik", *sys.stdlib_module_names} == set()


def test_dynesty_asks_for_replacements_as_dynesty_adapter_expects():
    import dynesty

    from marglik.sampling.nested import dynesty_adapter as adapter

    asked = []

    class Source:
        def next_batch(self, live, live_log, floor, count):
            asked.append((live.shape, live_log.shape, count))
            return SimpleNamespace(points=live[:count], log_likelihood=floor + np.ones(count))

    live = np.random.default_rng(0).standard_normal((30, 2))
    sampler = dynesty.NestedSampler(
        sum,
        lambda cube: cube,
        2,
        nlive=30,
        live_points=[adapter.to_cube(live), live.copy(), live.sum(axis=1)],
        sample=adapter.BatchedWalk(replacements=Source()),
        bound="none",
        pool=adapter.InPlace(),
        queue_size=5,
    )
    adapter.take_over(sampler)
    step = next(sampler.sample(dlogz=None, save_bounds=False))
    assert asked == [((30, 2), (30,), 5)]
    assert step.loglstar == live.sum(axis=1).min() and step.logvol == pytest.approx(
        -np.log(31 / 30)
    )
    drawn = adapter.within_ellipsoids(0.1 * live, 1.5, np.random.default_rng(0))(50)
    assert drawn.shape == (50, 2) and 0.1 < np.abs(drawn).max() < 0.6


def test_quick_sums_change_no_number_and_are_undone():
    import dynesty.utils

    from marglik.sampling.nested.dynesty_adapter import quick_sums

    state, general = (-3.0, -2.5, -7.0, -2.0, 0.01, 1.0), dynesty.utils.logsumexp
    if len(inspect.signature(dynesty.utils.progress_integration).parameters) > len(state):
        state = (*state, 1.0)  # dynesty 3.0 also takes the information
    with quick_sums():
        quick = dynesty.utils.progress_integration(*state)
    assert dynesty.utils.logsumexp is general
    assert quick == pytest.approx(dynesty.utils.progress_integration(*state), rel=1e-12)


def test_pymc_has_the_classes_that_are_known_by_name():
    import pymc as pm
    from pytensor.graph import ancestors

    from marglik.pymc_bridge import internals

    def kinds(variable):
        return " ".join(
            type(each.owner.op).__name__ for each in ancestors([variable]) if each.owner
        )

    normal = pm.Normal.dist()
    named = {
        "NormalRV": normal,
        "Censored": pm.Censored.dist(normal, 0, 1),
        "ZeroSumNormalRV": pm.ZeroSumNormal.dist(shape=3),
        "RandomWalkRV": pm.GaussianRandomWalk.dist(init_dist=normal, steps=3),
        "Minibatch": pm.Minibatch(np.ones(9), batch_size=2),
    }
    assert [name for name, each in named.items() if name not in kinds(each)] == []
    positive = pm.HalfNormal.dist()
    assert type(internals.default_transform(positive.owner.op, positive)).__name__ == "LogTransform"
    for method in ("update_beta_and_weights", "resample", "mutate"):
        assert hasattr(internals.SMC_KERNEL, method)


def test_arviz_gives_what_stack_expects():
    from marglik.pymc_bridge import stack

    draws = np.random.default_rng(0).standard_normal((4, 500))
    assert stack.r_hat(draws) < 1.01 < 1.3 < stack.r_hat(draws + np.arange(4)[:, None])
    assert stack.effective_size(draws, "bulk") == pytest.approx(2000, rel=0.15)
    terms = np.stack([-0.01 * draws**2 - 1] * 3, axis=2)
    assert stack.leave_one_out({"a": draws}, terms)[0] == pytest.approx(-3.03, abs=0.01)


@pytest.mark.parametrize("kind", ["custom", "1/x", "a spread with no mean"])
def test_an_improper_prior_is_known_by_its_density(kind):
    import pymc as pm

    with pm.Model() as model:
        if kind == "custom":
            value = pm.CustomDist("value", logp=lambda v: 0 * v)
        elif kind == "1/x":
            log = pm.distributions.transforms.log
            value = pm.CustomDist(
                "value", logp=lambda v: -pm.math.log(v), transform=log, initval=1.0
            )
        else:
            value = pm.CustomDist("value", logp=lambda v: -((v - v.mean()) ** 2), shape=3)
        pm.Normal("y", value, observed=np.ones(3))
    with pytest.raises(ml.MarglikError, match="improper"):
        ml.from_pymc(model)


def test_single_precision_in_pytensor_changes_nothing():
    import pymc as pm
    import pytensor

    quick = ml.methods.Mcmc(chains=2, draws=300)
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as theirs:
            pm.Normal("y", pm.Normal("a"), 1, observed=1.0)
        ours = ml.Model(lambda a: -0.5 * (a - 1) ** 2 - 0.5 * np.log(2 * np.pi), a=ml.Normal(0, 1))
        runs = [(ours, quick), (ml.from_pymc(theirs), quick), (ml.from_pymc(theirs), "laplace")]
        found = [ml.evidence(*run, seed=1).log_z for run in runs]
    assert found == pytest.approx([-0.25 - 0.5 * np.log(4 * np.pi)] * 3, abs=0.05)
