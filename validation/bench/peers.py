"""The same problems as their users would write them for other tools. Each returns ln Z or None."""

import numpy as np

from marglik.known_answers import spectra
from marglik.readers.public_data import data_file


def quickbayes_muon(_):
    from quickBayes.workflow.model_selection.muon_decay import muon_expdecay_main

    x, y, e = np.loadtxt(data_file("decay/muon_expdecay_2.npy"))
    return lambda: muon_expdecay_main({"x": x, "y": y, "e": e}, "flat", 0.16, 15, {}, {}) and None


def quickbayes_qens(_):
    from quickBayes.workflow.model_selection.QlData import ql_data_main

    sample, resolution = (
        dict(zip("xye", np.load(data_file(f"qens/{name}_data_red.npy")), strict=True))
        for name in ("sample", "resolution")
    )
    return lambda: ql_data_main(sample, resolution, "linear", -0.4, 0.4, True, {}, {}) and None


def ordered(cube):
    """Sorted uniform values from independent ones."""
    return 1 - np.cumprod((1 - cube) ** (1 / np.arange(len(cube), 0, -1)))


def muon_problem(lines):
    data = spectra.decay_data("2")
    constant = -np.log(data.sigma * np.sqrt(2 * np.pi)).sum()

    def transform(cube):
        rates = 0.001 + 19.999 * ordered(cube[1 + lines :])
        return np.concatenate([[2 * cube[0] - 1], cube[1 : 1 + lines], rates])

    def log_likelihood(theta):
        curve = theta[0] + theta[1 : 1 + lines] @ np.exp(-np.outer(theta[1 + lines :], data.x))
        return constant - 0.5 * (((data.y - curve) / data.sigma) ** 2).sum()

    return transform, log_likelihood, 1 + 2 * lines


def qens_problem(lines):
    """The peers get marglik's convolution, so that only the samplers are compared."""
    data, resolution = spectra.qens_data()
    curve = spectra.qens_curve(lines, resolution)
    constant = -np.log(data.sigma * np.sqrt(2 * np.pi)).sum()
    names = ["c0", "c1", "centre", "elastic_area"]
    names += [f"{stem}_{line + 1}" for stem in ("area", "fwhm") for line in range(lines)]

    def transform(cube):
        widths = 0.005 * 200 ** ordered(cube[4 + lines :])
        return np.concatenate([(2 * cube[:3] - 1) * [1, 1, 0.01], cube[3 : 4 + lines], widths])

    def log_likelihood(theta):
        misfit = (data.y - curve(data.x, **dict(zip(names, theta, strict=True)))) / data.sigma
        return constant - 0.5 * misfit @ misfit

    return transform, log_likelihood, len(names)


def dynesty(problem):
    import dynesty

    def run():
        transform, log_likelihood, size = problem()
        options = {"nlive": 500, "sample": "rwalk", "rstate": np.random.default_rng(1)}
        sampler = dynesty.NestedSampler(log_likelihood, transform, size, **options)
        sampler.run_nested(print_progress=False)
        return sampler.results.logz[-1]

    return run


def nautilus(problem):
    import nautilus

    def run():
        transform, log_likelihood, size = problem()
        sampler = nautilus.Sampler(transform, log_likelihood, n_dim=size, n_live=500, seed=1)
        sampler.run()
        return sampler.log_z

    return run


def ultranest(problem):
    import ultranest

    def run():
        transform, log_likelihood, size = problem()
        sampler = ultranest.ReactiveNestedSampler(
            list(map(str, range(size))), log_likelihood, transform
        )
        return sampler.run(show_status=False, viz_callback=False)["logz"]

    return run


def pymc_sample(lines, **options):
    import pymc as pm

    def run():
        data = spectra.decay_data("2")
        with pm.Model():
            level = pm.Uniform("level", -1, 1)
            amplitude = pm.Uniform("amplitude", 0, 1, shape=lines)
            rate = pm.Uniform("rate", 0.001, 20, shape=lines)
            curve = level + (amplitude[:, None] * pm.math.exp(-rate[:, None] * data.x)).sum(axis=0)
            pm.Normal("y", curve, data.sigma, observed=data.y)
            pm.sample(chains=4, cores=1, random_seed=1, progressbar=False, **options)

    return run


def compile_time(lines, mode):
    """How long PyTensor takes to compile marglik's own PyMC model with its gradient."""
    model = spectra.decay_model("2", lines).to_pymc()
    start = model.initial_point()

    def run():
        model.compile_fn([model.logp(), model.dlogp()], mode=mode)(start)

    return run
