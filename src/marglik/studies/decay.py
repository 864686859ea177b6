"""How many exponential decays, on a constant level?"""

import numpy as np

from marglik.model.data import Data
from marglik.studies.scaling import at_the_limit, extent, prior, require_points
from marglik.studies.study import Spec, load_data

_FLAT = "A constant alone describes these data, so there may be no decay in them at all."


def _is_flat(data: Data) -> bool:
    """Whether the early points agree with the late ones, however the data are split."""
    y = data.y[np.argsort(data.x)]
    sigma = np.std(y) + 0 * y if data.sigma is None else data.sigma[np.argsort(data.x)]
    weights = 1 / np.maximum(sigma, 1e-150) ** 2
    early = np.cumsum(weights)[:-1]
    excess = np.cumsum(weights * (y - np.average(y, weights=weights)))[:-1]
    return bool((excess**2 < 3.5**2 * early * (1 - early / weights.sum())).all())


def design(source: Spec, most: int) -> Spec:
    data = load_data(source)
    require_points(data, 5)
    (low, high), x = extent(data), np.unique(data.x)
    height, span = high - low, float(x[-1] - x[0])
    # Amplitudes are taken at x = 0 if the data start near it, and else at their start.
    origin = 0.0 if 0 <= x[0] <= 0.1 * span else float(x[0])
    early = np.argsort(data.x)[: max(2, len(data) // 5)]
    rising = np.median(data.y[early]) < np.median(data.y) - 0.05 * height
    fastest = 2 / max(x[0] - origin, float(x[2] - x[0]))
    line = {
        "amplitude": prior("Uniform", *((-3 * height, 0) if rising else (0, 3 * height))),
        "rate": prior("LogUniform", 0.5 / span, fastest),
        "origin": origin,
    }
    level = {"level": prior("Uniform", low - 2 * height, high + 2 * height)}
    models = {f"N={n}": f"level + line.repeat({n})" for n in range(1, most + 1)}
    return {
        "data": source,
        "notes": ["The data rise, so the amplitudes are negative."] if rising else [],
        "curves": {
            "level": {"type": "constant", "priors": level},
            "line": {"type": "exponential", "priors": line},
        },
        "models": models,
        "doubts": at_the_limit(list(models)[-1:], "decays")
        | dict.fromkeys(models if _is_flat(data) else (), _FLAT),
    }
