"""Random mixed and item-response models in PyMC, with evidences by NumPy and SciPy.

Each group's effects are summed on a fixed even grid, and the other parameters on Sobol points.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from marglik.known_answers.integrals import about_the_mode, log_half_normal, log_normal

FAMILIES = ("logit", "probit", "poisson", "ordinal", "zero-inflated")
#: The last four have a slope for each group, which the last two correlate with its intercept.
FORMS = ("not centred", "centred", "two vectors", "two centred", "cholesky", "multivariate")
CUTS = np.array([-1.0, 0.2, 1.3])


def _simulate(family, eta, rng):
    if family in ("poisson", "zero-inflated"):
        return rng.poisson(np.exp(eta)) * (
            rng.random(len(eta)) < (1 if family == "poisson" else 0.7)
        )
    noise = rng.normal(size=len(eta)) if family == "probit" else rng.logistic(size=len(eta))
    return np.searchsorted(CUTS if family == "ordinal" else [0.0], eta + noise)


def _observe(family, eta, y):
    if family == "logit":
        pm.Bernoulli("y", logit_p=eta, observed=y)
    elif family == "probit":
        pm.Bernoulli("y", pm.math.invprobit(eta), observed=y)
    elif family == "poisson":
        pm.Poisson("y", pm.math.exp(eta), observed=y)
    elif family == "ordinal":
        cuts = CUTS * pm.LogNormal("extra", 0, 0.5)
        pm.OrderedLogistic("y", eta, cuts, observed=y, compute_p=False)
    else:
        pm.ZeroInflatedPoisson("y", pm.Uniform("extra"), pm.math.exp(eta), observed=y)


def _log_likelihood(family, eta, y, extra):
    """Of (node, row), with the log prior of any further parameter, whose free value is `extra`."""
    if family in ("logit", "probit"):
        link = special.log_expit if family == "logit" else special.log_ndtr
        return link((2 * y - 1) * eta), 0.0
    if family == "ordinal":
        cuts = np.r_[-np.inf, CUTS * np.exp(extra), np.inf]
        chances = special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta)
        return np.log(chances + 1e-300), log_normal(extra, 0, 0.5)
    counts = y * eta - np.exp(eta) - special.gammaln(y + 1)
    if family == "poisson":
        return counts, 0.0
    present, absent = special.log_expit(extra), special.log_expit(-extra)
    return np.logaddexp(present + counts, np.where(y, -np.inf, absent)), present + absent


def _effects(form, size, groups):
    scales = pm.HalfNormal("s", 1, shape=size)
    if form in FORMS[:4]:
        return pt.stack(
            [
                pm.Normal(f"u{at}", 0, scales[at], shape=groups)
                if form in ("centred", "two centred")
                else scales[at] * pm.Normal(f"z{at}", shape=groups)
                for at in range(size)
            ],
            axis=1,
        )
    r = pm.Uniform("r", -1, 1)
    root = scales[:, None] * pt.stack([pt.stack([1.0, 0.0]), pt.stack([r, pt.sqrt(1 - r**2)])])
    if form == "cholesky":
        return (root @ pm.Normal("z", shape=(2, groups))).T
    return pm.MvNormal("u", np.zeros(2), chol=root, shape=(groups, 2))


def _grid(size, spacing):
    """Standard normal nodes as (node, effect), and ln of their weights."""
    line = np.arange(-6, 6.01, spacing)
    nodes = np.stack(np.meshgrid(*[line] * size), -1).reshape(-1, size)
    nodes = nodes[(nodes**2).sum(1) < 30]
    return nodes, log_normal(nodes).sum(1) + size * np.log(spacing)


def regression(seed, family="logit", form="not centred", fixed=2, groups=40, rows=8):
    """A generalised linear mixed model. Of its `fixed` effects, the first is the intercept."""
    rng, place = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    size, is_correlated = 1 + (form in FORMS[2:]), form in FORMS[4:]
    x = np.c_[np.ones(len(place)), rng.normal(0, 0.7, (len(place), max(fixed - 1, 1)))]
    b, spreads = rng.normal(0, 0.4, fixed), rng.uniform(0.2, 1.0, size)
    own = rng.normal(0, spreads, (groups, size))
    y = _simulate(family, x[:, :fixed] @ b + (own[place] * x[:, :size]).sum(1), rng)
    with pm.Model() as model:
        eta = x[:, :fixed] @ pm.Normal("b", 0, 2.5, shape=fixed)
        effects = _effects(form, size, groups)
        _observe(family, eta + sum(effects[place, at] * x[:, at] for at in range(size)), y)
    has_extra, is_counts = family in FAMILIES[3:], family in ("poisson", "zero-inflated")
    nodes, log_weights = _grid(size, (0.05, 0.2)[size - 1] if is_counts else 0.5)

    def log_density(free):
        b, logs, last = np.split(free, [fixed, fixed + size])
        root, prior = np.diag(np.exp(logs)), log_normal(b, 0, 2.5).sum() + log_half_normal(logs, 1)
        if is_correlated:
            r = np.tanh(last[0])
            root, prior = root @ [[1, 0], [r, np.sqrt(1 - r**2)]], prior + np.log((1 - r**2) / 2)
        eta = x[:, :fixed] @ b + nodes @ (x[:, :size] @ root).T
        terms, more = _log_likelihood(family, eta, y, free[-1])
        sums = terms.reshape(len(nodes), groups, rows).sum(2) + log_weights[:, None]
        return special.logsumexp(sums, axis=0).sum() + prior + more

    start = np.r_[b, np.log(spreads), np.zeros(is_correlated + has_extra)]
    return model, lambda: about_the_mode(log_density, start, 8192)


def item_response(seed, items=8, persons=150, discriminates=False):
    """Rasch's model with a free spread of abilities, or the two-parameter logistic model."""
    rng = np.random.default_rng(seed)
    b, logs = rng.normal(size=items), rng.normal(0.1, 0.3, items if discriminates else 1)
    y = rng.random((persons, items)) < special.expit(
        np.exp(logs) * rng.normal(size=(persons, 1)) - b
    )
    with pm.Model() as model:
        abilities = pm.Normal("ability", shape=persons)[:, None]
        eta = pm.LogNormal("a", 0, 0.5, shape=len(logs)) * abilities
        pm.Bernoulli("y", logit_p=eta - pm.Normal("b", 0, 2, shape=items), observed=1 * y)
    nodes, log_weights = _grid(1, 0.15)

    def log_density(free):
        eta = nodes * np.exp(free[items:]) - free[:items]
        sums = y @ eta.T + special.log_expit(-eta).sum(1) + log_weights
        prior = log_normal(free[:items], 0, 2).sum() + log_normal(free[items:], 0, 0.5).sum()
        return special.logsumexp(sums, axis=1).sum() + prior

    return model, lambda: about_the_mode(log_density, np.r_[b, logs], 8192)


def frailties(seed, groups=40, rows=3):
    """Counts whose rates have a Gamma factor for each group, which integrates in closed form."""
    rng, place = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    y = rng.poisson(2 * rng.gamma(1.5, 1 / 1.5, groups)[place])
    with pm.Model() as model:
        shape = pm.LogNormal("shape")
        factors = pm.Gamma("frailty", shape, shape, shape=groups)
        pm.Poisson("y", pm.LogNormal("rate") * factors[place], observed=y)
    totals = np.bincount(place, y)
    shared = (special.gammaln(totals + 1) - totals * np.log(rows)).sum() - special.gammaln(
        y + 1
    ).sum()

    def log_density(logs):
        shape, rate = np.exp(logs)
        each = stats.nbinom.logpmf(totals, shape, shape / (shape + rows * rate))
        return each.sum() + shared + log_normal(logs).sum()

    return model, lambda: about_the_mode(log_density, [0.4, 0.7], 1024)


def draw(seed):
    """One in five is an item-response model."""
    rng = np.random.default_rng(seed)
    if seed % 5 == 0:
        return item_response(seed, int(rng.integers(5, 21)), int(rng.integers(100, 301)), seed % 2)
    sizes = map(int, rng.integers([1, 15, 3], [9, 61, 11]))
    return regression(seed, rng.choice(FAMILIES), rng.choice(FORMS), *sizes)
