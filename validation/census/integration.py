"""The census's truths, by NumPy and SciPy alone.

A model's density is written a second time as an `Integral`. Its likelihood takes a batch `at`, in
which each parameter has one row for each point, and returns terms with the same rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import optimize, special, stats

#: A truth is the mean of two runs, each with its seed and its number of nodes for an effect.
RUNS = ((1, 41), (2, 57))
STARTS, FREEDOM, BATCH, MOST_DRAWS = 6, 5, 256, 2**17


@dataclass(frozen=True)
class Prior:
    """A normalised prior on `size` free numbers."""

    size: int
    #: From unbounded coordinates to the values and ln of the Jacobian.
    constrain: Callable
    log_density: Callable


def each(distribution, size=1):
    """Independent entries with one SciPy distribution."""
    lower, upper = distribution.support()

    def constrain(free):
        if np.isinf(lower):
            return distribution.median() + free, 0 * free
        if np.isinf(upper):
            return lower + np.exp(free), free
        slope = np.log(upper - lower) + special.log_expit(free) + special.log_expit(-free)
        return lower + (upper - lower) * special.expit(free), slope

    return Prior(size, constrain, distribution.logpdf)


def normal(mean, sigma, size=1):
    return Prior(size, lambda free: (mean + free, 0 * free), lambda x: log_normal(x, mean, sigma))


def half_normal(sigma, size=1):
    return each(stats.halfnorm(scale=sigma), size)


def half_cauchy(beta, size=1):
    return each(stats.halfcauchy(scale=beta), size)


def exponential(rate, size=1):
    return each(stats.expon(scale=1 / rate), size)


def gamma(shape, rate, size=1):
    return each(stats.gamma(shape, scale=1 / rate), size)


def beta(a, b, size=1):
    return each(stats.beta(a, b), size)


def correlation(shape, size=1):
    """A symmetric beta distribution between -1 and 1."""
    return each(stats.beta(shape, shape, loc=-1, scale=2), size)


def dirichlet(concentration, count):
    def constrain(free):
        logs = special.log_softmax(np.pad(free, ((0, 0), (0, 1))), axis=1)
        return np.exp(logs), logs

    constant = special.gammaln(count * concentration) - count * special.gammaln(concentration)
    return Prior(count - 1, constrain, lambda x: constant + (concentration - 1) * total(np.log(x)))


def ordered_normal(means, sigma):
    """Independent normals given that they ascend. The chance of that is found on a grid."""
    grid = np.linspace(min(means) - 9 * sigma, max(means) + 9 * sigma, 20_001)
    below = np.ones_like(grid)
    for mean in means:
        masses = stats.norm.pdf(grid, mean, sigma) * below * (grid[1] - grid[0])
        below = np.cumsum(masses) - masses / 2

    def constrain(free):
        steps = np.column_stack([means[0] + free[:, 0], np.exp(free[:, 1:])])
        return steps.cumsum(1), free[:, 1:]

    def log_density(values):
        return total(log_normal(values, np.array(means), sigma)) - np.log(below[-1])

    return Prior(len(means), constrain, log_density)


def total(terms):
    return terms.reshape(len(terms), -1).sum(1)


def log_normal(x, mean, sigma):
    return -0.5 * ((x - mean) / sigma) ** 2 - np.log(sigma) - 0.5 * np.log(2 * np.pi)


def log_bernoulli(y, logit):
    return y * logit - np.logaddexp(0, logit)


def log_poisson(y, log_rate):
    return y * log_rate - np.exp(log_rate) - special.gammaln(y + 1)


def log_gaussian(residuals, covariance):
    """The density of the rows of `residuals` (point, row, entry), which share a covariance."""
    _, rows, size = residuals.shape
    columns = residuals.swapaxes(1, 2)
    if rows > size:
        squares = total(np.linalg.inv(covariance) * (columns @ residuals))
    else:
        squares = total(columns * np.linalg.solve(covariance, columns))
    return -0.5 * (squares + rows * (np.linalg.slogdet(covariance)[1] + size * np.log(2 * np.pi)))


def diagonal(entries, size):
    return entries[:, :, None] * np.eye(size)


def over_coefficients(residuals, design, widths, sigma):
    """A Gaussian linear model's likelihood, with coefficients of these prior widths integrated."""
    scaled = widths / sigma
    precision = design.T @ design * scaled[:, :, None] * scaled[:, None] + np.eye(design.shape[1])
    pull = (residuals @ design * scaled / sigma)[:, :, None]
    gain = total(pull * np.linalg.solve(precision, pull)) - np.linalg.slogdet(precision)[1]
    return total(log_normal(residuals, 0, sigma)) + gain / 2


def over_effect(at, log_likelihood):
    """Averages over a standard normal effect, by the trapezoid rule on the first axis."""
    nodes = np.linspace(-6, 6, at.nodes)
    terms = np.array([log_likelihood(node) for node in nodes])
    terms += special.log_softmax(-(nodes**2) / 2)[:, None, None]
    top = terms.max(0)
    return top + np.log(np.exp(terms - top).sum(0))


def poisson_terms(y):
    """For `over_field`: ln L, its slope and minus its curvature, given the linear predictor."""
    return lambda level: (log_poisson(y, level), y - np.exp(level), np.exp(level))


def bernoulli_terms(y):
    def terms(level):
        chance = special.expit(level)
        return log_bernoulli(y, level), y - chance, chance * (1 - chance)

    return terms


def over_field(at, mean, covariance, terms, start):
    """Averages a log-concave likelihood over a Gaussian field, which is near `start`.

    The estimate is unbiased: draws from a Student-t about the field's mode, so that their noise
    counts in the truth's error. Without `at.rng`, for the search, it is Laplace's approximation.
    """
    size, prior_precision = len(start), np.linalg.inv(covariance)
    mean = mean + np.zeros((len(covariance), size))
    field = start + 0 * mean
    for _ in range(30):
        _, slope, curvature = terms(field)
        precision = prior_precision + diagonal(curvature, size)
        pull = slope[:, :, None] - prior_precision @ (field - mean)[:, :, None]
        step = np.linalg.solve(precision, pull)[:, :, 0]
        field = field + step / np.maximum(1, abs(step).max(1, keepdims=True) / 2)
        if np.quantile(abs(step).max(1), 0.9) < (0.05 if at.rng else 1e-6):
            break
    volume = -(np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(precision)[1]) / 2

    def log_joint(fields):
        offsets = fields - mean[:, None]
        return terms(fields)[0].sum(2) - (offsets @ prior_precision * offsets).sum(2) / 2

    if at.rng is None:
        return volume + log_joint(field[:, None])[:, 0]
    proposal = stats.multivariate_t(np.zeros(size), df=2 * size)
    white = proposal.rvs((len(field), 8), random_state=at.rng).reshape(len(field), 8, size)
    upper = np.linalg.cholesky(precision).swapaxes(1, 2)
    moves = np.linalg.solve(upper, white.swapaxes(1, 2)).swapaxes(1, 2)
    log_proposal = proposal.logpdf(white.reshape(-1, size)).reshape(-1, 8)
    weights = [log_joint(field[:, None] + sign * moves) - log_proposal for sign in (1, -1)]
    average = special.logsumexp(np.hstack(weights), axis=1) - np.log(16)
    return volume + average - size / 2 * np.log(2 * np.pi)


class Integral:
    """A likelihood and its priors. Calling it gives the truth, from runs of error `aim` each."""

    def __init__(self, log_likelihood, aim=0.004, **priors):
        self.log_likelihood, self.aim, self.priors = log_likelihood, aim, priors
        self.size = sum(prior.size for prior in priors.values())

    def constrain(self, points):
        """The values by name, and ln of the prior density of the points."""
        values, log_prior, first = {}, 0, 0
        for name, prior in self.priors.items():
            values[name], slope = prior.constrain(points[:, first : first + prior.size])
            log_prior = log_prior + total(slope) + total(prior.log_density(values[name]))
            first += prior.size
        return values, log_prior

    def log_density(self, points, nodes, rng=None):
        if len(points) > BATCH:
            batches = np.array_split(points, -(-len(points) // BATCH))
            return np.concatenate([self.log_density(batch, nodes, rng) for batch in batches])
        try:
            with np.errstate(all="ignore"):
                values, log_prior = self.constrain(points)
                at = SimpleNamespace(**values, nodes=nodes, rng=rng)
                result = log_prior + total(self.log_likelihood(at))
        except np.linalg.LinAlgError:  # a point far in a tail must not spoil the others
            if len(points) == 1:
                return np.array([-np.inf])
            halves = np.array_split(points, 2)
            return np.concatenate([self.log_density(half, nodes, rng) for half in halves])
        return np.where(np.isfinite(result), result, -np.inf)

    def __call__(self):
        values, errors, sizes = np.transpose([self.run(seed, nodes) for seed, nodes in RUNS])
        error = max(np.hypot(*errors), np.ptp(values)) / 2
        return {
            "log_z": round(values.mean(), 4),
            "error": round(error, 4),
            "runs_differ_by": round(np.ptp(values), 4),
            "effective_draws": round(sizes.sum()),
        }

    def run(self, seed, nodes):
        """ln Z, its error and the effective number of draws, by adapted importance sampling."""
        rng = np.random.default_rng(seed)
        mixture = about_modes(lambda points: self.log_density(points, nodes), self.size, rng)

        def weighed(count):
            points = draw(mixture, count, rng)
            log_proposal = special.logsumexp(log_parts(mixture, points), axis=0)
            return points, self.log_density(points, nodes, rng) - log_proposal

        for _ in range(3):
            mixture = adapted(mixture, *weighed(256 + 200 * self.size))
        log_weights, error = np.empty(0), np.inf
        while error > self.aim and len(log_weights) < MOST_DRAWS:
            log_weights = np.append(log_weights, weighed(max(2048, len(log_weights) // 2))[1])
            effective = 1 / np.sum(special.softmax(log_weights) ** 2)
            error = np.sqrt(1 / effective - 1 / len(log_weights))
        return special.logsumexp(log_weights) - np.log(len(log_weights)), error, effective


def about_modes(log_density, size, rng):
    """A mixture, as (share, mean, shape) of each Student-t, at the modes found from some starts."""
    moves = 1e-4 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def objective(point):
        values = -np.maximum(log_density(point + moves), -1e12)
        return values[0], (values[1 : size + 1] - values[size + 1 :]) / 2e-4

    modes = []
    for start in rng.normal(0, 0.7, (STARTS, size)):
        options = {"maxcor": 30, "gtol": 1e-2}
        fit = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
        if any(
            (fit.x - mean) @ np.linalg.solve(shape, fit.x - mean) < 1 for _, mean, shape in modes
        ):
            continue
        slopes = np.array([objective(fit.x + 10 * move)[1] for move in moves[1:]])
        hessian = (slopes[:size] - slopes[size:]) / 2e-3
        curvatures, axes = np.linalg.eigh(hessian + hessian.T)
        curvatures = np.clip(curvatures / 2, 0.1, 1e8)
        log_mass = -fit.fun - np.log(curvatures).sum() / 2
        modes.append((log_mass, fit.x, axes / curvatures @ axes.T))
    best = max(log_mass for log_mass, _, _ in modes)
    modes = [mode for mode in modes if mode[0] > best - 15]
    return [
        (1 / 3 / len(modes), rng.multivariate_normal(mean, shape / size, method="cholesky"), shape)
        for _, mean, shape in modes
        for _ in range(3)
    ]


def draw(mixture, count, rng):
    counts = rng.multinomial(count, [share for share, _, _ in mixture])
    return np.vstack(
        [
            stats.multivariate_t(mean, shape, FREEDOM).rvs(number, rng).reshape(number, len(mean))
            for (_, mean, shape), number in zip(mixture, counts, strict=True)
        ]
    )


def log_parts(mixture, points):
    return np.array(
        [
            np.log(share) + stats.multivariate_t(mean, shape, FREEDOM).logpdf(points)
            for share, mean, shape in mixture
        ]
    )


def adapted(mixture, points, log_weights):
    """Each part moved to the moments of its share of the weights, as far as they can tell."""
    weights = special.softmax(np.minimum(log_weights, np.sort(log_weights)[-10]))
    parts = []
    for (_, mean, shape), own in zip(
        mixture, special.softmax(log_parts(mixture, points), axis=0) * weights + 1e-100, strict=True
    ):
        share, own = own.sum(), own / own.sum()
        trust = 1 / (1 + 3 * len(mean) * np.sum(own**2))
        mean = mean + trust * (own @ points - mean)
        spread = (points - mean).T * own @ (points - mean)
        parts.append((0.9 * share + 0.1 / len(mixture), mean, shape + trust * (spread - shape)))
    return parts
