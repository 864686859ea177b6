"""Every problem with a known evidence, by name."""

from validation.problems import exact, hierarchical, literature, spectra
from validation.problems.problem import Problem

PROBLEMS: dict[str, Problem] = {
    problem.name: problem
    for module in (exact, hierarchical, literature, spectra)
    for problem in module.PROBLEMS
}
