"""From a family to a study: the candidates that could win, with what must be said of each."""

import numpy as np

from marglik.common.phrases import in_words
from marglik.running.single import one_thread
from marglik.studies.candidates import ODDS_OF_A_CAUSE, Candidate, Family
from marglik.studies.count_warnings import is_spare, warnings_for
from marglik.studies.expressions import names_in, split_noise
from marglik.studies.scouting import Scout, scouted
from marglik.studies.sources import Spec
from marglik.studies.trials import Trial

# Correctness: another count's leading candidate is compared if within this of the best, in ln odds.
# That is 2%, with the rough values off by one.
_RIVAL = 5.0
# Speed: a model this far behind cannot win, so it needs no warnings of its own.
_LOST = 12.0
# Speed: in ln odds, how far behind a model has clearly lost. `importance` takes one that has, and
# any other but the best, to these errors,
_CLEARLY_BEHIND, _ROUGH_ERROR, _USUAL_ERROR = 5.0, 0.2, 0.05
# and with at most these draws if a suspect value would change nothing.
_ROUGH_DRAWS, _USUAL_DRAWS = 4000, 40_000
# Speed: where the best model has a warning, the count is provisional whatever the errors are. It
# and its rivals are then taken to this one, and the rivals get these draws.
_PROVISIONAL_ERROR, _PROVISIONAL_DRAWS = 0.1, 20_000
# Speed: a model whose highest ln L is this far below the best ln Z is out of the contest.
_HOPELESS = 30.0
#: The key under which a design hands on the models that it has searched. It is no part of a study.
SEARCHED = "searched"


def study_of(families: list[Family], most: int) -> Spec:
    """Return the study of the family that fits best, with up to `most` lines."""
    scout = scouted(families, most)
    family, spec = scout.family, scout.family.spec
    if family.second_choice and scout.best().found and scout.best().misfits():
        return study_of([family.second_choice], most)
    best = scout.best_within_the_limit()
    names = {each: family.name(each) for each in _compared(scout, best)}
    models = {name: str(family.text(each)) for each, name in names.items()}
    with one_thread(), np.errstate(all="ignore"):
        trials = {name: scout.fitted(each, best) for each, name in names.items()}
        doubts = {name: _doubts(scout, each, best) for each, name in names.items()}
    is_doubtful = bool(doubts[names[best.candidate]])
    efforts = {name: _effort(each, best, is_doubtful) for name, each in trials.items()}
    used = {name for text in models.values() for name in names_in(text)}
    named = {split_noise(text)[1] for text in models.values()}
    varied = {variant.factor for each in names for variant in each.variants}
    fixed = family.usual.keys() - varied
    return spec | {
        "notes": [*spec["notes"], *_notes(scout, list(names))],
        "curves": {name: each for name, each in spec["curves"].items() if name in used},
        "noises": {name: each for name, each in spec["noises"].items() if name in named},
        "models": models,
        "factors": {
            name: {k: v for k, v in family.labels(each).items() if k not in fixed}
            for each, name in names.items()
        },
        "near": {name: near for each, name in names.items() if (near := scout.near.get(each))},
        "importance": {name: each for name, each in efforts.items() if each},
        SEARCHED: {name: scout.searched[e] for e, name in names.items() if e in scout.searched},
        "prior_odds": _prior_odds(family, names) if any(each.causes for each in names) else {},
        "doubts": {name: text for name, text in doubts.items() if text},
    }


def _compared(scout: Scout, best: Trial) -> list[Candidate]:
    """The standard models, and each cause that leads or that could change the count."""
    family, bar = scout.family, scout.best().value - _RIVAL
    top = min(best.count + 1, scout.most)
    counts = {each.count for each in scout.trials.values() if each.value > bar} - {best.count}
    rivals = (scout.best(e for e in scout.trials.values() if e.count == count) for count in counts)
    # A further line that is not needed brings no cause with it.
    kept = [
        each.candidate
        for each in (best, *rivals)
        if each.count <= best.count or (each.count == top and not is_spare(each, best))
    ]
    last = top if family.lines.resolved_in else scout.most
    found = [each for count in range(last + 1) for each in family.standard(count)]
    # A cause is compared at the neighbouring counts too, so that it favours none of them.
    for each in (each for each in kept if each.causes):
        ends = (best.count - 1, top) if each == best.candidate else sorted([each.count, best.count])
        near = range(max(ends[0], 0), ends[1] + 1)
        found += [other for count in near if (other := family.at(count, each))]
    # With one cause less at a time, to show what each is worth.
    found += [best.candidate.changed(each.factor, None) for each in best.candidate.causes]
    places = {variant: at for at, variant in enumerate(family.variants)}
    return sorted(
        {each for each in found if family.text(each)},
        key=lambda each: (each.count, sorted(places[variant] for variant in each.variants)),
    )


def _prior_odds(family: Family, names: dict[Candidate, str]) -> dict[str, float]:
    """Each count's add up to 1."""
    odds = {each: family.weight(each) for each in names}
    return {
        name: odds[each] / sum(odds[other] for other in names if other.count == each.count)
        for each, name in names.items()
    }


def _effort(trial: Trial, best: Trial, is_doubtful: bool) -> Spec:
    """The settings of `importance` for a model; `is_doubtful` if the best has a warning anyway."""
    if trial is best:
        return (
            {"target_error": _PROVISIONAL_ERROR, "max_draws": _USUAL_DRAWS} if is_doubtful else {}
        )
    has_lost = trial.value < best.value - _CLEARLY_BEHIND
    settings: Spec = {"target_error": _ROUGH_ERROR if has_lost else _USUAL_ERROR}
    if best.candidate.causes:  # the slow samplers take minutes over a spare line beside a cause
        settings["alone"] = True
    if is_doubtful and not has_lost:
        settings |= {"target_error": _PROVISIONAL_ERROR, "max_draws": _PROVISIONAL_DRAWS}
    elif is_doubtful or trial.log_likelihood < best.value - _HOPELESS:
        settings["max_draws"] = _ROUGH_DRAWS if has_lost else _USUAL_DRAWS
    return settings


def _doubts(scout: Scout, candidate: Candidate, best: Trial) -> list[str]:
    trial = scout.trials[candidate]
    own = warnings_for(scout, trial, best) if trial.value > best.value - _LOST else []
    is_counted = candidate.noise and candidate.noise.level == "negative-binomial"
    return [*(() if is_counted else scout.family.noise_warnings), *scout.family.warnings, *own]


def _notes(scout: Scout, compared: list[Candidate]) -> list[str]:
    kept, tried = ({v for each in every for v in each.causes} for every in (compared, scout.trials))
    lost = [each.name or each.level for each in scout.family.variants if each in tried - kept]
    notes = [f"Also tried, to no gain: {in_words(lost)}."] if lost else []
    weight = f"Within a count, each departure from the usual model has odds of {ODDS_OF_A_CAUSE}."
    return notes + [weight] * bool(kept)
