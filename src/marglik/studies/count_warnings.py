"""What the evidence cannot say of a count, as warnings for the model that wins."""

from marglik.common.phrases import in_words
from marglik.comparison import fit_checks
from marglik.studies.candidates import NOISE
from marglik.studies.scaling import limit_warning
from marglik.studies.scouting import Scout
from marglik.studies.trials import Trial

# Pairs of lines past this many are not named, so that the warning fits a screen.
_MOST_NAMED = 3
# In ln odds. A line that costs this much can at best tie, and may lie anywhere without meaning it.
_SPARE = 1.5


def warnings_for(scout: Scout, trial: Trial, best: Trial) -> list[str]:
    """Return the warnings that hold if this candidate wins. `best` leads within the limit."""
    family, leader = scout.family, scout.best()
    raise_the_limit = [limit_warning(family.lines.plural)]
    if leader.count > scout.most and not _against_more_lines(leader):
        return raise_the_limit
    advice = [each.advice for each in family.variants if each in trial.candidate.variants]
    found = [
        *_other_noise(scout, best if trial.candidate.noise == best.candidate.noise else trial),
        *filter(None, advice),
    ]
    if signs := [] if is_spare(trial, best) else _signs(trial):
        # Models that tie then share one warning.
        found.append(_rests_on_the_shape(scout, _signs(best) or signs))
    if family.given and (signs or trial.candidate.noise):
        found.append(f"A wrong {family.given} would misfit in the same way. Check its value.")
    if signs:
        return found
    # Past a cause, one line more was tried even beyond the limit.
    is_cut_off = trial.count == scout.most and not trial.candidate.causes
    return found + raise_the_limit * (is_cut_off and not _signs(trial))


def is_spare(trial: Trial, best: Trial) -> bool:
    """Return whether it has a line more than the best, which brings it nothing."""
    return trial.count > best.count and trial.value < best.value - _SPARE


def _against_more_lines(trial: Trial) -> bool:
    """Lines that stand apart are real however they misfit, since more may yet be missing."""
    return bool(_overlaps(trial) if trial.family.lines.resolved_in else _signs(trial))


def _overlaps(trial: Trial) -> list[str]:
    kind, signs = trial.family.lines, []
    if kind.resolved_in and trial.count > 1 and trial.unresolved:
        pairs = [f"{a:.4g} and {b:.4g}" for a, b in trial.unresolved[:_MOST_NAMED]]
        merged = f"the {trial.count} only add up to {trial.count - len(trial.unresolved)}"
        signs.append(f"{merged}, as those at {', and at '.join(pairs)} are not resolved")
    if trial.may_be_a_spread:
        signs.append(f"{trial.count - 1} would fit as well with a spread of {kind.stems[0]}")
    if names := trial.too_fine:
        signs.append(f"the instrument hardly resolves {in_words(names)}")
    if names := trial.too_broad:
        like = "part of the background" if kind.resolved_in == "x" else "a relaxation"
        signs.append(f"a line with so large a {in_words(names)} could be {like}")
    if trial.count and (names := trial.on_bounds):
        hint = " (a peak as narrow as a point is a spike, for --exclude)" * trial.has_spike
        signs.append(f"the fit has {in_words(names)} on a bound of the prior{hint}")
    return signs


def _signs(trial: Trial) -> list[str]:
    """The reasons to think that lines only make up for a wrong shape."""
    misfits = trial.misfits() + fit_checks.uneven_findings(trial.fit)
    poor = "nothing that was tried fits, as the best model has "
    return _overlaps(trial) + ([poor + in_words(misfits)] if misfits else [])


def _rests_on_the_shape(scout: Scout, signs: list[str]) -> str:
    plural = scout.family.lines.plural
    return (
        f"The count rests on the shape of the {plural}: {'; '.join(signs)}. Fewer of a shape that "
        f"was not tried could do as well, and further {plural} would only mimic that shape. Check "
        f"it on a standard, or {scout.family.options}. If the errors are at fault, --noise sets "
        "another kind."
    )


def _other_noise(scout: Scout, trial: Trial) -> list[str]:
    """A noise that nobody asked for may be standing in for a feature."""
    if not (noise := trial.candidate.noise):
        return []
    usual, cause = scout.trials.get(trial.candidate.changed(NOISE, None)), ""
    # Outliers pull the usual fit about, so it is the robust one that finds them.
    if noise.level == "student-t" and (seen := fit_checks.outlier_findings(trial.fit)):
        cause = f"The data have {seen[0]}, which --exclude can leave out. "
    elif usual and usual.found and (seen := usual.against_the_noise()):
        cause = f"With the usual noise, the fit has {in_words(seen)}. "
    values = [f"{k.removeprefix('noise_')} = {v:.2g}" for k, v in trial.noise_values.items()]
    return [
        f"{cause}The count assumes {noise.level} noise, which the data prefer "
        f"({', '.join(values)}). If the noise is not so, the curve lacks a feature, and the count "
        f"rests on the shapes tried. --noise {noise.level} makes it your choice."
    ]
