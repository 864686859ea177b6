"""Every problem with a known evidence, by name."""

from validation.problems import exact, hierarchical, literature, spectra
from validation.problems.problem import Problem

PROBLEMS: dict[str, Problem] = {
    problem.name: problem
    for module in (exact, hierarchical, literature, spectra)
    for problem in module.PROBLEMS
}

#: The lines that each spectrum shows clearly. One more may fade anywhere, or split any other.
_SUPPORTED = {"muon 1": 1, "muon 2": 2, "muon 3": 2, "muon 3_big": 3, "QENS": 2}
#: Problems with several modes, or with a line too many.
SEVERAL_MODES = {
    "two modes",
    "sinusoid, faint",
    "two peaks, one there",
    "eggbox",
    *(name for name in PROBLEMS if name.startswith(("galaxies", "shells"))),
    "EPRV3 1, one planet",
    *(f"{stem}, N={n}" for stem, most in _SUPPORTED.items() for n in range(most + 1, 5)),
} & set(PROBLEMS)
