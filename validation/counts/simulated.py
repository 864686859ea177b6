"""Simulated records with a known count and named imperfections. No curve here is marglik's."""

from dataclasses import dataclass, field

import numpy as np
from scipy import signal, special, stats

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
NOISES = ("understated errors", "correlated noise", "smoothed noise", "spikes")
#: For each command: imperfections of the curve that have a candidate, and those that have none.
CURVES = {
    "peaks": (
        ("Lorentzian", "pseudo-Voigt", "tail", "front", "step"),
        ("split widths", "flat top", "Pearson VII", "own tails", "rippled background"),
    ),
    "muon": (("Gaussian damping", "stretched", "F-µ-F"), ("Bessel", "chirp")),
    "lifetime": (("scattered light", "earlier pulses"), ("wider response", "spread of lifetimes")),
    "qens": (("detailed balance",), ("wider resolution", "spread of widths")),
    "fcs": (("slow blinking",), ("anomalous diffusion",)),
    "decay": ((), ("drift", "spread of rates")),
}
#: Imperfections of which a record can have only one.
EXCLUSIVE = (
    {"Lorentzian", "pseudo-Voigt", "tail", "front"},
    {"Gaussian damping", "stretched", "F-µ-F"},
    {"correlated noise", "smoothed noise"},
)


@dataclass
class Record:
    count: int
    #: x, y, and errors if the file has them.
    columns: list
    #: The option and the columns of a second file.
    other: tuple = ()
    options: list = field(default_factory=list)


def measured(rng, mean, sigma, faults, has_errors=True):
    """y, and the errors that are stated."""
    noise = rng.standard_normal(len(mean) + 50)
    if "correlated noise" in faults:
        rho = rng.uniform(0.4, 0.85)
        noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)
    if "smoothed noise" in faults:
        window = rng.choice([3, 5, 7])
        kernel = np.ones(window) if rng.random() < 0.5 else signal.savgol_coeffs(window + 4, 2)
        noise = np.convolve(noise, kernel / np.linalg.norm(kernel), "same")
    noise = noise[25:-25] * (rng.uniform(1.5, 4) if "understated errors" in faults else 1)
    if "spikes" in faults:
        places = rng.choice(len(mean), rng.integers(1, 4), replace=False)
        noise[places] += 10 ** rng.uniform(0.9, 2, len(places))
    has_errors |= "understated errors" in faults
    return [mean + sigma * noise, *[sigma + 0 * mean] * has_errors]


def counted(rng, mean, faults):
    if "understated errors" in faults:  # the source flickers
        alpha = 10 ** rng.uniform(2, 3)
        mean = mean * rng.gamma(alpha, 1 / alpha, len(mean))
    counts = rng.poisson(mean).astype(float)
    if "spikes" in faults:
        places = rng.choice(len(mean), rng.integers(1, 4), replace=False)
        counts[places] += np.rint(10 ** rng.uniform(0.9, 2, len(places)) * np.sqrt(mean[places]))
    return [counts]


def peak_shape(rng, faults):
    """A function of the distance from the centre, in widths, that is about 1 high."""

    def gaussian(u):
        return 0.5 ** (4 * u**2)

    def tailed(u, length):
        found = stats.exponnorm.pdf(u, length / SIGMA_PER_FWHM, scale=SIGMA_PER_FWHM)
        return found / found.max()

    share, length, power = rng.uniform(0.1, 0.8), rng.uniform(0.3, 1.2), rng.uniform(1.5, 4)
    shapes = {
        "Lorentzian": lambda u: 1 / (1 + 4 * u**2),
        "pseudo-Voigt": lambda u: share / (1 + 4 * u**2) + (1 - share) * gaussian(u),
        "tail": lambda u: tailed(u, length),
        "front": lambda u: tailed(-u, length),
        "own tails": lambda u: tailed(u, rng.uniform(0.1, 1.5)),
        "split widths": lambda u: gaussian(u / np.where(u > 0, 1 + share / 2, 1 - share / 2)),
        "flat top": lambda u: 0.5 ** (np.abs(2 * u) ** (power + 1)),
        "Pearson VII": lambda u: (1 + 4 * u**2 * (2 ** (1 / power) - 1)) ** -power,
    }
    return next((shapes[name] for name in faults if name in shapes), gaussian)


def peaks(rng, faults):
    count, along = int(rng.integers(1, 4)), np.linspace(0, 1, rng.integers(150, 320))
    centres = 0.1 + 0.2 * (rng.choice(4, count, replace=False) + rng.uniform(0.35, 0.65, count))
    widths = rng.uniform(0.025, 0.05) * rng.uniform(0.85, 1.15, count)
    heights = 10 ** rng.uniform(1.3, 2.5) * rng.uniform(0.5, 1, count)  # in units of the noise
    if "doublet" in faults:
        centres = np.append(centres, centres[0] + rng.uniform(0.6, 1.1) * widths[0])
        widths, heights = (
            np.append(widths, widths[0]),
            np.append(heights, heights[0] * rng.uniform(0.3, 1)),
        )
    if "faint line" in faults:
        centres = np.append(centres, rng.choice([0.06, 0.94]))
        widths, heights = np.append(widths, widths[0]), np.append(heights, rng.uniform(1.5, 3.5))
    shape = peak_shape(rng, faults)
    lines = sum(
        h * shape((along - c) / w) for h, c, w in zip(heights, centres, widths, strict=True)
    )
    curve = lines + np.polyval(rng.uniform(-3, 3, 3), along)
    if "step" in faults:
        rise = np.cumsum(lines) / lines.sum()
        curve += rng.uniform(0.08, 0.3) * heights.sum() * (rise if rng.random() < 0.5 else 1 - rise)
    if "rippled background" in faults:
        curve += rng.uniform(1, 3) * np.sin(rng.uniform(12, 25) * along + rng.uniform(0, 6))
    x = 10 ** rng.uniform(-1, 3) * (along + rng.uniform(-1, 5))
    if rng.random() < 0.35 and not {"correlated noise", "smoothed noise"} & faults:
        return Record(len(centres), [x, *counted(rng, 20 * (curve + 20), faults)])
    unit = 10 ** rng.uniform(-3, 3)
    columns = measured(rng, unit * (curve + 20), unit, faults, rng.random() < 0.5)
    return Record(len(centres), [x, *columns])


def muon(rng, faults):
    t = np.linspace(0.1, rng.uniform(8, 12), rng.integers(150, 260))
    sigma, count = rng.uniform(0.002, 0.005) * np.exp(t / 4.4), int(rng.integers(1, 3))
    curve = rng.uniform(0, 0.05) + 0 * t
    if "stretched" in faults:
        count, curve = (
            0,
            curve + 0.2 * np.exp(-((rng.uniform(0.3, 1) * t) ** rng.uniform(0.4, 0.7))),
        )
    if "F-µ-F" in faults:
        w, r = 2 * np.pi * rng.uniform(0.18, 0.25) * t, np.sqrt(3)
        g = 3 + np.cos(r * w) + sum((1 + s / r) * np.cos((3 + s * r) / 2 * w) for s in (1, -1))
        count, curve = 0, curve + 0.2 / 6 * g * np.exp(-rng.uniform(0.05, 0.3) * t)
    first = rng.uniform(0.8, 2)
    gap = rng.uniform(0.1, 0.2) if "doublet" in faults else rng.uniform(0.8, 2)
    count = 2 if {"doublet", "faint line"} & faults else count
    for line in range(count):
        angle, rate = 2 * np.pi * (first + line * gap) * t, rng.uniform(0.15, 0.45)
        angle = angle * (1 + 0.004 * t * ("chirp" in faults))
        wave = special.j0(angle) if "Bessel" in faults else np.cos(angle + rng.uniform(-0.4, 0.4))
        size = (
            rng.uniform(0.004, 0.008)
            if line and "faint line" in faults
            else rng.uniform(0.07, 0.15)
        )
        curve = curve + size * wave * np.exp(-((rate * t) ** (1 + ("Gaussian damping" in faults))))
    return Record(count, [t, *measured(rng, curve, sigma, faults)])


def spread(rng, is_spread):
    """Factors on a rate or width, each with its share."""
    if not is_spread:
        return [(1.0, 1.0)]
    factors = np.exp(rng.uniform(0.3, 0.7) * stats.norm.ppf((np.arange(15) + 0.5) / 15))
    return [(each, 1 / 15) for each in factors]


def scales(rng, faults, least, most):
    """The relative scale and size of each of one or two overlapping lines."""
    if "doublet" in faults:
        return [(1.0, 1.0), (1 / rng.uniform(1.8, 2.5), rng.uniform(0.5, 1))]
    if "faint line" in faults:
        return [(1.0, 1.0), (1 / rng.uniform(least, most), rng.uniform(0.05, 0.12))]
    return [(1.0, 1.0), (1 / rng.uniform(least, most), rng.uniform(0.5, 1))][: rng.integers(1, 3)]


def lifetime(rng, faults):
    period = 12.5 if "earlier pulses" in faults else 25.0
    t = np.arange(points := rng.integers(128, 257)) * period / points
    centre, width, tau = rng.uniform(2, 3), rng.uniform(0.15, 0.25), rng.uniform(2.5, 4.5)
    actual = width * (rng.uniform(1.1, 1.3) if "wider response" in faults else 1)
    lines, curve = scales(rng, faults, 3.5, 5), 0 * t
    for scale, size in lines:
        for factor, share in spread(rng, "spread of lifetimes" in faults):
            own = tau * scale * factor
            for pulse in range(20 if "earlier pulses" in faults else 1):
                shape = stats.exponnorm.pdf(t + pulse * period, own / actual, centre, actual)
                curve += size * share * own * shape
    pulse = np.exp(-0.5 * ((t - centre) / width) ** 2)
    curve += rng.uniform(0.1, 0.5) * pulse * ("scattered light" in faults)
    counts = counted(
        rng, 10 ** rng.uniform(3.7, 4.3) * curve / curve.max() + rng.uniform(10, 40), faults
    )
    return Record(len(lines), [t, *counts], ("--response", [t, np.rint(1e6 * pulse)]))


def qens(rng, faults):
    x, width = np.linspace(-1, 1, rng.integers(160, 260)), rng.uniform(0.02, 0.03)
    actual = width * (rng.uniform(1.08, 1.25) if "wider resolution" in faults else 1)
    lines, half_width, curve = scales(rng, faults, 4, 6), rng.uniform(0.25, 0.35), 0 * x
    for scale, size in lines:
        for factor, share in spread(rng, "spread of widths" in faults):
            curve += size * share * special.voigt_profile(x, actual, half_width * scale * factor)
    if "detailed balance" in faults:
        curve /= special.exprel(-x / (0.08617 * rng.uniform(5, 40)))
    curve += rng.uniform(0.2, 0.6) * stats.norm.pdf(x, 0, actual) + 0.05
    columns = measured(rng, curve, rng.uniform(0.004, 0.01) * np.sqrt(curve), faults)
    return Record(len(lines), [x, *columns], ("--resolution", [x, stats.norm.pdf(x, 0, width)]))


def fcs(rng, faults):
    lag, lines = np.geomspace(1e-6, 1, rng.integers(100, 160)), scales(rng, faults, 10, 20)
    slowest, power = (
        rng.uniform(4e-3, 1e-2),
        rng.uniform(0.6, 0.85) if "anomalous diffusion" in faults else 1,
    )
    spreads = [(size, (lag / slowest / scale) ** power) for scale, size in lines]
    curve = sum(size / (1 + u) / np.sqrt(1 + u / 36) for size, u in spreads)
    if "slow blinking" in faults:
        curve *= 1 + rng.uniform(0.15, 0.4) * np.exp(-lag / rng.uniform(2e-5, 6e-5))
    sigma = rng.uniform(0.002, 0.004) * (1 + (lag / 1e-5) ** -0.5)
    return Record(len(lines), [lag, *measured(rng, curve, sigma, faults)])


def decay(rng, faults):
    x, lines = np.linspace(0, rng.uniform(4, 7), rng.integers(100, 300)), scales(rng, faults, 4, 8)
    curve = rng.uniform(0, 0.2) + x * rng.uniform(-0.01, 0.01) * ("drift" in faults)
    for scale, size in lines:
        for factor, share in spread(rng, "spread of rates" in faults):
            curve += size * share * np.exp(-x / scale * factor)
    columns = measured(rng, curve, rng.uniform(0.002, 0.006), faults, rng.random() < 0.5)
    return Record(len(lines), [x, *columns])


SIMULATORS = {each.__name__: each for each in (peaks, muon, lifetime, qens, fcs, decay)}
#: How often each is drawn.
SHARES = (0.45, 0.15, 0.12, 0.1, 0.08, 0.1)


def drawn(group, seed):
    """The command, the imperfections and the record of one case of a group."""
    rng = np.random.default_rng([seed, len(group)])
    command = str(rng.choice(list(SIMULATORS), p=SHARES))
    known, unknown = CURVES[command]
    if group == "clean":
        faults = [(), ("doublet",), ("faint line",)][seed % 3]
    elif group == "no candidate":
        faults = [rng.choice(unknown)]
    else:
        # Photons that are counted in separate bins are not correlated.
        noises = (NOISES[0], NOISES[3]) if command == "lifetime" else NOISES
        faults = rng.choice([*known, *noises], rng.integers(1, 3), replace=False)
        faults = faults[:1] if any(len({*faults} & each) > 1 for each in EXCLUSIVE) else faults
    faults = frozenset(map(str, faults))
    return command, faults, SIMULATORS[command](rng, faults)
