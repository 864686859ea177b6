"""Sums of exponentials, a QENS spectrum and an FCS curve.

The answers come from independent importance sampling with the linear parameters integrated out,
and are good to 0.05 unless marked. The QENS ones allow 0.3 for how the convolution is discretised.
"""

from functools import partial

import numpy as np

import marglik as ml
from validation.problems.problem import Problem, data_file

U = ml.Uniform

#: For each simulated muon file of the quickBayes tests: the range, and ln Z for 1 to 4 lines.
DECAYS = {
    "1": ((0.12, 15), (1474.68, 1471.56, 1467.75, 1463.5)),
    "2": ((0.16, 15), (1329.11, 1437.29, 1435.33, 1432.85)),
    "3": ((0.2, 14), (1151.80, 1384.08, 1384.08, 1383.15)),
    "3_big": ((0.11, 15), (-2508.11, 1779.64, 1791.37, 1790.71)),
}
_SLACK = {("1", 4): 0.2, ("2", 4): 0.08}


def decay(x, amplitude, rate):
    return amplitude * np.exp(-rate * x)


def decay_data(file):
    return ml.read(data_file(f"decay/muon_expdecay_{file}.npy")).crop(*DECAYS[file][0])


def decay_curve(lines):
    line = ml.Curve(decay, amplitude=U(0, 1), rate=U(0.001, 20))
    return ml.curves.constant(level=U(-1, 1)) + line.repeat(lines)


def decay_model(file, lines):
    return decay_curve(lines).given(decay_data(file))


def qens_data():
    sample = ml.read(data_file("qens/sample_data_red.npy"))
    resolution = ml.read(data_file("qens/resolution_data_red.npy"), errors="none")
    return sample.crop(-0.4, 0.4), resolution.crop(-0.4, 0.4)


def qens_curve(lines, resolution):
    centre = U(-0.01, 0.01)
    background = ml.curves.polynomial(c0=U(-1, 1), c1=U(-1, 1))
    elastic = ml.curves.qens.elastic(resolution, U(0, 1), centre)
    line = ml.curves.qens.lorentzian(resolution, U(0, 1), ml.LogUniform(0.005, 1), centre)
    return (background + elastic + line.repeat(lines)).share("centre")


def qens_model(lines):
    sample, resolution = qens_data()
    return qens_curve(lines, resolution).given(sample)


def fcs_model(species, triplet):
    data = ml.read(data_file("fcs/alexa488_20nM_5.4uW_1.ASC")).crop(0.9e-6, 1)
    curve = ml.curves.fcs.diffusion_3d(U(0, 0.2), ml.LogUniform(1e-5, 0.1), 6).repeat(species)
    if triplet:
        curve = curve * ml.curves.fcs.triplet(U(0, 0.5), ml.LogUniform(1e-7, 1e-5))
    return (ml.curves.constant(U(-0.01, 0.01)) + curve).given(data)


_FCS = {(1, False): 890.32, (1, True): 945.36, (2, False): 1030.39, (2, True): 1046.56}

PROBLEMS = [
    *(
        Problem(
            f"muon {file}, N={n}",
            partial(decay_model, file, n),
            value,
            _SLACK.get((file, n), 0.05),
            True,
        )
        for file, (_, values) in DECAYS.items()
        for n, value in enumerate(values, 1)
    ),
    *(
        Problem(f"QENS, N={n}", partial(qens_model, n), value, 0.3, True)
        for n, value in enumerate((4922.03, 5384.72, 5386.28), 1)
    ),
    *(
        Problem(
            f"FCS, N={n}" + ", triplet" * triplet, partial(fcs_model, n, triplet), value, 0.05, True
        )
        for (n, triplet), value in _FCS.items()
    ),
]
