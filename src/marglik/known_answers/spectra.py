"""Sums of exponentials, a QENS spectrum and an FCS curve, from public files."""

from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage, signal

from marglik.common.arrays import Array
from marglik.known_answers import declaring as ml
from marglik.known_answers.entry import Entry
from marglik.known_answers.integrals import errors_of, log_normal
from marglik.known_answers.population import over_amplitudes, over_the_cube
from marglik.readers.public_data import data_file

U = ml.Uniform

#: For each simulated muon file: the range, the lines that it shows clearly, and ln Z for 1 to 4.
DECAYS = {
    "1": ((0.12, 15), 1, (1474.68, 1471.56, 1467.75, 1463.5)),
    "2": ((0.16, 15), 2, (1329.11, 1437.29, 1435.33, 1432.85)),
    "3": ((0.2, 14), 2, (1151.80, 1384.08, 1384.08, 1383.15)),
    "3_big": ((0.11, 15), 3, (-2508.11, 1779.64, 1791.37, 1790.71)),
}
_ERRORS = {("1", 4): 0.2, ("2", 4): 0.08}
_QENS = "qens/sample_data_red.npy", "qens/resolution_data_red.npy"
_FCS = "fcs/alexa488_20nM_5.4uW_1.ASC"


def _evidence(data: ml.Data, columns: Any, bounds: list[Any], size: int, rising: range) -> float:
    """`columns` gives the shape of each linear parameter, from rows of the cube of the others."""
    sigma, (lower, upper) = errors_of(data), np.transpose(bounds)

    def log_likelihood(cube: Array) -> Array:
        designs = np.stack(np.broadcast_arrays(*columns(*cube.T[..., None])), axis=1) / sigma
        return over_amplitudes(designs, data.y / sigma, lower, upper)

    constant = log_normal(0.0, 0.0, sigma).sum()
    return constant + over_the_cube(log_likelihood, size, rising, rounds=4 * size**2)


def decay(x: Any, amplitude: Any, rate: Any) -> Any:
    return amplitude * np.exp(-rate * x)


def _decay_file(file: str) -> str:
    return f"decay/muon_expdecay_{file}.npy"


def decay_data(file: str) -> ml.Data:
    return ml.read(data_file(_decay_file(file))).crop(*DECAYS[file][0])


def decay_curve(lines: int) -> ml.Curve:
    line = ml.Curve(decay, amplitude=U(0, 1), rate=U(0.001, 20))
    return ml.curves.constant(level=U(-1, 1)) + line.repeat(lines)


def decay_model(file: str, lines: int) -> ml.Model:
    return decay_curve(lines).given(decay_data(file))


def decay_answer(file: str, lines: int) -> float:
    data = decay_data(file)

    def columns(*rates: Array) -> list[Any]:
        # The fastest first: its amplitude is the likeliest to be pressed against a bound.
        return [*(np.exp(-(0.001 + 19.999 * rate) * data.x) for rate in rates[::-1]), 1.0]

    return _evidence(data, columns, [*[(0, 1)] * lines, (-1, 1)], lines, range(lines))


def qens_data() -> tuple[ml.Data, ml.Data]:
    sample, resolution = ml.read(data_file(_QENS[0])), ml.read(data_file(_QENS[1]), errors="none")
    sample = ml.Data(
        sample.x, sample.y, sample.sigma, x_label="Energy transfer (meV)", y_label="Intensity"
    )
    return sample.crop(-0.4, 0.4), resolution.crop(-0.4, 0.4)


def qens_curve(lines: int, resolution: ml.Data) -> ml.Curve:
    centre = U(-0.01, 0.01)
    background = ml.curves.polynomial(c0=U(-1, 1), c1=U(-1, 1))
    elastic = ml.curves.qens.elastic(resolution, U(0, 1), centre)
    line = ml.curves.qens.lorentzian(resolution, U(0, 1), ml.LogUniform(0.005, 1), centre)
    return (background + elastic + line.repeat(lines)).share("centre")


def qens_model(lines: int) -> ml.Model:
    sample, resolution = qens_data()
    return qens_curve(lines, resolution).given(sample)


def qens_answer(lines: int) -> float:
    """The convolution is tabulated by width, on a grid a third as wide as the finest bin."""
    (data, resolution), widths = qens_data(), np.geomspace(0.005, 1, 800)[:, None]
    grid, step = np.linspace(-0.42, 0.42, 8401, retstep=True)
    unit = resolution.y / np.trapezoid(resolution.y, resolution.x)
    edges = step * (np.arange(-len(grid), len(grid)) + 0.5)
    masses = np.diff(np.arctan(2 * edges / widths)) / np.pi
    fine = np.interp(grid, resolution.x, unit, 0, 0)
    table = signal.fftconvolve(masses, fine[None], "valid", axes=1)

    def columns(place: Array, *shares: Array) -> list[Any]:
        x = data.x - 0.02 * (place - 0.5)
        nodes = (np.broadcast_arrays(w * (len(widths) - 1), (x - grid[0]) / step) for w in shares)
        broad = [ndimage.map_coordinates(table, each, order=1) for each in nodes]
        return [*broad, np.interp(x, resolution.x, unit, 0, 0), 1.0, data.x]

    bounds = [*[(0, 1)] * (lines + 1), (-1, 1), (-1, 1)]
    return _evidence(data, columns, bounds, 1 + lines, range(1, 1 + lines))


def _fcs_data() -> ml.Data:
    return ml.read(data_file(_FCS)).crop(0.9e-6, 1)


def fcs_model(species: int, triplet: bool) -> ml.Model:
    curve = ml.curves.fcs.diffusion_3d(U(0, 0.2), ml.LogUniform(1e-5, 0.1), 6).repeat(species)
    if triplet:
        curve = curve * ml.curves.fcs.triplet(U(0, 0.5), ml.LogUniform(1e-7, 1e-5))
    return (ml.curves.constant(U(-0.01, 0.01)) + curve).given(_fcs_data())


def fcs_answer(species: int, triplet: bool) -> float:
    data = _fcs_data()

    def columns(*cube: Array) -> list[Any]:
        blinking = 1.0
        if triplet:
            dark, time = cube[-2] / 2, 1e-7 * 100 ** cube[-1]
            blinking = 1 + dark / (1 - dark) * np.exp(-data.x / time)
        lags = (data.x / (1e-5 * 1e4**each) for each in cube[:species])
        return [*(blinking / (1 + each) / np.sqrt(1 + each / 36) for each in lags), 1.0]

    bounds = [*[(0, 0.2)] * species, (-0.01, 0.01)]
    return _evidence(data, columns, bounds, species + 2 * triplet, range(species))


def _tags(lines: int, clear: int) -> str:
    """One line more than the data show may fade anywhere, or split any other."""
    if lines > clear:
        return "superfluous lines, modes, ridges, bounds"
    return "swappable lines" if lines > 1 else "smooth"


_HOW = "; by importance sampling with the linear parameters integrated out"
ENTRIES = [
    *(
        Entry(
            f"muon {file}, N={count}",
            partial(decay_model, file, count),
            partial(decay_answer, file, count),
            _ERRORS.get((file, count), 0.05),
            _tags(count, clear),
            f"Simulated for the tests of quickBayes (STFC){_HOW}",
            files=(_decay_file(file),),
            published=value,
        )
        for file, (_, clear, values) in DECAYS.items()
        for count, value in enumerate(values, 1)
    ),
    *(
        Entry(
            f"QENS, N={count}",
            partial(qens_model, count),
            partial(qens_answer, count),
            0.3,  # for how the convolution is discretised
            _tags(count, 2),
            f"From the tests of quickBayes (STFC){_HOW}",
            files=_QENS,
            published=value,
        )
        for count, value in enumerate((4922.03, 5384.72, 5386.28), 1)
    ),
    *(
        Entry(
            f"FCS, N={count}" + ", triplet" * triplet,
            partial(fcs_model, count, triplet),
            partial(fcs_answer, count, triplet),
            0.05,
            _tags(count, 2) + ", bounds" * triplet,
            f"Alexa 488, from the examples of QuickFit 3{_HOW}",
            files=(_FCS,),
            published=value,
        )
        for count, values in enumerate(((890.32, 945.36), (1030.39, 1046.56)), 1)
        for triplet, value in zip((False, True), values, strict=True)
    ),
]
