"""Which law of diffusion do the widths of QENS spectra follow? The study behind ``--global``."""

from collections.abc import Mapping, Sequence

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.units import factor, is_energy, unit_of
from marglik.model.curve.formula import Formula
from marglik.studies.alone import EFFORT, Member, common_model, common_unit, some_of
from marglik.studies.expressions import with_step
from marglik.studies.joint_study import JointStudy
from marglik.studies.scaling import prior
from marglik.studies.sources import Spec, load_raw
from marglik.studies.study import Study

#: In meV ps.
HBAR = 0.6582119569
FREE = "free widths"
#: The full width at half maximum, with D in Å²/ps and the length in Å. The residence time is
#: jump_length² / 6D, so both jump laws have the same priors, and become Fick's as Q falls.
LAWS = {
    "Fickian": "2 * hbar * D * Q^2",
    "jump": "2 * hbar * D * Q^2 / (1 + (Q * jump_length)^2 / 6)",
    "Chudley-Elliott": (
        "12 * hbar * D / jump_length^2 * (1 - sin(Q * jump_length) / (Q * jump_length))"
    ),
}
#: A third line is seldom determined in every spectrum, so it has to be asked for.
USUAL_MOST_LINES = 2
_FEWEST_Q = 3
# Correctness: Q times the jump length. Below the first at every Q a law is within 4% of Fick's,
# and above the second at every Q it is about flat.
_LIKE_FICK, _FLAT = 0.5, 10.0
# Correctness: a free width may be this much below the least of a single spectrum's study, since a
# law can go there at low Q.
_NARROWER = 10.0
# Correctness: a further line is wider than the fit of the narrowest by this factor, or by the root
# of the ratio of their fits if that is less.
_WIDER = 2.0
# Speed: values of each of a law's parameters among which its starting values are chosen.
_GRID = 150
_NO_LAW = (
    "No law describes the widths better than free ones do, so no D here should be quoted. The "
    "motion may be confined or of several kinds, or the line shape or resolution may be wrong."
)
_SAME_Q = (
    "Some spectra have the same Q, and all were given one law. If they are of different samples "
    "or temperatures, run each file by itself."
)
_NOTE = (
    "The law is that of fwhm_1, the full width{}. All laws have the same priors. D is in Å²/ps, "
    "which is 1e-4 cm²/s, and residence_time is jump_length² / 6D."
)


def require_spectra(sources: Mapping[str, Spec]) -> None:
    """Refuse spectra that no law can be fitted to, before any time is spent on them."""
    for source in (each for each in sources.values() if "failure" in each):
        raise MarglikError(source["failure"])
    raws = {name: load_raw(source) for name, source in sources.items()}
    if lacking := [name for name, raw in raws.items() if raw.q is None or not raw.q > 0]:
        raise MarglikError(
            f"--global needs each spectrum's Q, above 0, and there is none for {some_of(lacking)}. "
            "Use a format that holds Q, or a long table with --by and a column named Q."
        )
    if (count := len({raw.q for raw in raws.values()})) < _FEWEST_Q:
        raise MarglikError(f"--global needs spectra at {_FEWEST_Q} or more Q, not {count}.")
    labels = {raw.x_label for raw in raws.values()}
    if not all(is_energy(unit_of(each)) or "wavenumber" in each.lower() for each in labels):
        raise MarglikError("--global needs the unit of the energies. Give it with --x-unit.")


def diffusion_study(studies: Sequence[Study], most: int) -> JointStudy:
    """Return the study of free widths and of each law, for the narrowest line of every spectrum."""
    studies, warnings = _usable(studies)
    unit = common_unit(studies)
    common = common_model(studies, lambda count, _: 0 < count <= most)
    q = np.array([load_raw(each.spec["data"]).q for each in studies], dtype=float)
    warnings += [_SAME_Q] * (len(set(q)) < len(q)) + common.warnings
    hbar, starts = HBAR * factor("meV", unit), [_in_order(each) for each in common.members]
    ranges = _ranges(common.members, q, hbar)
    widths = np.array([each["fwhm_1"] for each in starts])
    laws = {name: _start(text, q, widths, hbar, ranges) for name, text in LAWS.items()}
    every = zip(common.members, starts, strict=True)
    extra = " of the narrowest line, and further lines are free but broader"
    spec = {
        "joint": True,
        "notes": [*common.notes, _NOTE.format(extra * (common.count > 1))],
        "derived": ["eisf", "residence_time"],
        "priors": {"hbar": hbar} | {name: prior("LogUniform", *e) for name, e in ranges.items()},
        "units": {"D": "Å²/ps", "jump_length": "Å", "residence_time": "ps"},
        "shared": {name: list(values) for name, values in laws.items()},
        "doubts": {FREE: [_NO_LAW, *warnings]} | dict.fromkeys(LAWS if warnings else (), warnings),
        "importance": dict.fromkeys([FREE, *LAWS], EFFORT),
        "each": [_table(member, start, laws, common.count) for member, start in every],
    }
    return JointStudy("joint", spec)


def _usable(studies: Sequence[Study]) -> tuple[list[Study], list[str]]:
    """A dead detector is left out, with a warning."""
    kept = [each for each in studies if "failure" not in each.spec]
    if not (failed := [each for each in studies if "failure" in each.spec]):
        return kept, []
    reason = f"{failed[0].name}: {failed[0].spec['failure']}"
    if len({load_raw(each.spec["data"]).q for each in kept}) < _FEWEST_Q:
        raise MarglikError(reason)
    return kept, [f"Left out, as of no use: {some_of([each.name for each in failed])}. {reason}"]


def _in_order(member: Member) -> dict[str, float]:
    """Its fit, with the lines numbered from the narrowest up."""
    values, stems = member.fit["values"], member.fit["stems"]
    widths = sorted((name for name in values if stems[name] == "fwhm"), key=values.__getitem__)
    return values | {
        f"{stem}_{line}": values[name.replace("fwhm", stem)]
        for line, name in enumerate(widths, 1)
        for stem in ("fwhm", "area")
    }


def _ranges(
    members: Sequence[Member], q: np.ndarray, hbar: float
) -> dict[str, tuple[float, float]]:
    """The ends of each prior. Those of D let Fick's law reach the ends of the free widths'."""
    _, lows, highs = zip(*(each.fit["ranges"]["fwhm_1"] for each in members), strict=True)
    narrowest, widest = min(lows) / _NARROWER, max(highs)
    slowest = narrowest / (2 * hbar * q.max() ** 2)
    fastest = widest / (2 * hbar * q.min() ** 2)
    return {
        "fwhm_1": (narrowest, widest),
        "D": (slowest, fastest),
        "jump_length": (_LIKE_FICK / q.max(), _FLAT / q.min()),
    }


def _start(
    law: str,
    q: np.ndarray,
    widths: np.ndarray,
    hbar: float,
    ranges: Mapping[str, tuple[float, float]],
) -> dict[str, float]:
    """The law's parameters that come nearest to the free widths, whatever a few of those do."""
    formula = Formula.of(law)
    names = [name for name in formula.names if name in ranges]
    axes = (np.geomspace(*ranges[name], _GRID)[1:-1] for name in names)
    grid = dict(zip(names, (each.reshape(-1, 1) for each in np.meshgrid(*axes)), strict=True))
    misses = np.abs(np.log(formula(0.0, hbar=hbar, Q=q, **grid) / widths)).sum(axis=1)
    return {name: float(each[misses.argmin(), 0]) for name, each in grid.items()}


def _table(
    member: Member, start: dict[str, float], laws: Mapping[str, dict[str, float]], count: int
) -> Spec:
    texts = {name: with_step(member.text, f'.where(fwhm_1="{law}")') for name, law in LAWS.items()}
    rest = {name: value for name, value in start.items() if name != "fwhm_1"}
    near = {FREE: start} | {name: rest | laws[name] for name in laws}
    table = member.table({FREE: member.text} | texts, near)
    if count == 1:
        return table
    # If further lines could be as narrow, a law might follow one line here and another there.
    least = start["fwhm_1"] * min(np.sqrt(start["fwhm_2"] / start["fwhm_1"]), _WIDER)
    most = member.fit["ranges"]["fwhm_2"][2]
    wider = prior("LogUniform", min(least, most / _WIDER), most)
    return table | {"priors": {f"fwhm_{line}": wider for line in range(2, count + 1)}}
