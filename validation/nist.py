"""The fit against NIST's 27 certified non-linear regressions, from wide priors alone."""

import re

import numpy as np
from numpy import arctan, cos, exp, pi, sin

import marglik as ml
from marglik.readers.public_data import data_file, missing_files
from validation.pages import in_parallel, markdown, publish


def _gauss(x, b1, b2, b3, b4, b5, b6, b7, b8):
    return b1 * exp(-b2 * x) + b3 * exp(-(((x - b4) / b5) ** 2)) + b6 * exp(-(((x - b7) / b8) ** 2))


def _lanczos(x, b1, b2, b3, b4, b5, b6):
    return b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)


def _cubics(x, b1, b2, b3, b4, b5, b6, b7):
    return (b1 + b2 * x + b3 * x**2 + b4 * x**3) / (1 + b5 * x + b6 * x**2 + b7 * x**3)


def _enso(x, b1, b2, b3, b4, b5, b6, b7, b8, b9):
    waves = ((12, b2, b3), (b4, b5, b6), (b7, b8, b9))
    return b1 + sum(
        a * cos(2 * pi * x / period) + b * sin(2 * pi * x / period) for period, a, b in waves
    )


FUNCTIONS = {
    "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
    **dict.fromkeys(("BoxBOD", "Misra1a"), lambda x, b1, b2: b1 * (1 - exp(-b2 * x))),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), lambda x, b1, b2, b3: exp(-b1 * x) / (b2 + b3 * x)),
    "DanWood": lambda x, b1, b2: b1 * x**b2,
    "ENSO": _enso,
    "Eckerle4": lambda x, b1, b2, b3: b1 / b2 * exp(-0.5 * ((x - b3) / b2) ** 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _gauss),
    **dict.fromkeys(("Hahn1", "Thurber"), _cubics),
    "Kirby2": lambda x, b1, b2, b3, b4, b5: (b1 + b2 * x + b3 * x**2) / (1 + b4 * x + b5 * x**2),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _lanczos),
    "MGH09": lambda x, b1, b2, b3, b4: b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4),
    "MGH10": lambda x, b1, b2, b3: b1 * exp(b2 / (x + b3)),
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5),
    "Misra1b": lambda x, b1, b2: b1 * (1 - (1 + b2 * x / 2) ** -2),
    "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** -0.5),
    "Misra1d": lambda x, b1, b2: b1 * b2 * x / (1 + b2 * x),
    "Nelson": lambda x, b1, b2, b3: b1 - b2 * x[:, 0] * exp(-b3 * x[:, 1]),
    "Rat42": lambda x, b1, b2, b3: b1 / (1 + exp(b2 - b3 * x)),
    "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + exp(b2 - b3 * x)) ** (1 / b4),
    "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - arctan(b3 / (x - b4)) / pi,
}
# Terms that can trade places without changing the curve, each by the places of its parameters.
_SWAPS = {
    _gauss: [[3, 2, 4], [6, 5, 7]],
    _lanczos: [[1, 0], [3, 2], [5, 4]],
    _enso: [[3, 4, 5], [6, 7, 8]],
    FUNCTIONS["MGH17"]: [[3, 1], [4, 2]],
}


def certified(name):
    """The data, and the certified values and standard deviations."""
    text = data_file(f"nist/{name}.dat").read_text()
    rows = re.findall(r"^\s*[bB]\d+\s.*?(\S+)\s+(\S+)\s*$", text, re.MULTILINE)
    table = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
    x = table[:, 1] if table.shape[1] == 2 else table[:, 1:]
    return (
        x,
        np.log(table[:, 0]) if name == "Nelson" else table[:, 0],
        *np.array(rows, dtype=float).T,
    )


def wide_prior(value, decades):
    """The sign is known, and the size to within several decades either way."""
    size = 10.0 ** np.round(np.log10(abs(value)))
    return ml.Uniform(*sorted(np.sign(value) * size * 10.0 ** np.array([-decades, decades])))


def digits(name, decades=2):
    """The fewest matching digits among the parameters, and among their standard deviations."""
    x, y, values, deviations = certified(name)
    priors = {f"b{at + 1}": wide_prior(value, decades) for at, value in enumerate(values)}
    curve = ml.Curve(FUNCTIONS[name], **priors)
    fit = ml.fit(curve.given(ml.Data(x, y)))
    found = np.array([[fit.parameters[key], fit.scaled_errors[key]] for key in priors])
    if FUNCTIONS[name] in _SWAPS:
        terms = np.array(_SWAPS[FUNCTIONS[name]])
        found[terms[np.argsort(values[terms[:, 0]])]] = found[
            terms[np.argsort(found[terms[:, 0], 0])]
        ]
    misses = np.abs(found / np.column_stack([values, deviations]) - 1).max(axis=0)
    return np.clip(-np.log10(misses + 1e-11), 0, 11)


def main():
    if missing_files(["nist/Misra1a.dat"]):
        return print("MARGLIK_DATA is not set, so the NIST study is skipped.")
    found = dict(zip(FUNCTIONS, in_parallel(digits, FUNCTIONS), strict=True))
    missed = {name: each for name, each in found.items() if each[0] < 6 or each[1] < 3}
    text = (
        f"{len(found) - len(missed)} of {len(found)} match to 6 digits in every parameter and 3 in "
        "every standard deviation."
    )
    rows = [[name, f"{each[0]:.1f}", f"{each[1]:.1f}"] for name, each in missed.items()]
    if rows:
        text += "\n\n" + markdown(
            ["missed", "digits of parameters", "of standard deviations"], rows
        )
    publish("validation.md", "nist", text)
    return len(missed) > 2
