"""The command's arguments."""

import argparse
import re
from typing import Any

from marglik._version import __version__
from marglik.running.registry import METHODS
from marglik.studies.muon import DAMPINGS
from marglik.studies.noise_choice import NOISES
from marglik.studies.peaks import SHAPES, SIGNS

_STUDIES = {
    "decay": ("how many exponential decays", "decays", 3),
    "qens": ("how many Lorentzians in a QENS spectrum", "Lorentzians", 3),
    "fcs": ("how many diffusing species in an FCS curve", "species", 2),
    "lifetime": ("how many fluorescence lifetimes", "lifetimes", 3),
    "peaks": ("how many peaks on a polynomial background", "peaks", 12),
    "muon": ("which relaxation, and how many oscillations, in a muon asymmetry", "oscillations", 4),
    "polynomial": ("which degree of polynomial", "degrees", 4),
}
READING: tuple[str, ...] = (
    "range",
    "exclude",
    "channel",
    "columns",
    "errors",
    "cov",
    "separator",
    "decimal",
    "encoding",
)
READING += ("by", "x_unit", "forward", "backward", "alpha", "time_zero")
#: What goes to a study's own design.
DESIGNING = (
    "noise",
    "resolution",
    "response",
    "aspect",
    "shape",
    "background",
    "sign",
    "response_columns",
    "period",
    "scatter",
    "step",
    "damping",
    "blinking",
    "temperature",
    "shared",
    "is_global",
)
#: Studies with so many lines or points that the slow samplers run only when named.
QUICK_STUDIES = ("lifetime", "peaks", "muon")


class _Given(argparse.Action):
    """Stores a value, and again under ``given_<name>``, where a default does not stand."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        vars(namespace).update({self.dest: values, f"given_{self.dest}": values})


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="marglik",
        description="Bayesian model selection: the evidence three ways, checked and compared.",
    )
    main.add_argument("--version", action="version", version=f"marglik {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        # argparse would take -1e-3 for an option.
        added._negative_number_matcher = re.compile(r"-(\d|\.\d|inf)")
        _add_running(added, is_study=name != "validate")
        return added

    command("demo", "all three ways, on simulated decays of known truth")
    command("compare", "run a study file").add_argument("study", metavar="STUDY.toml")
    for name, (text, things, most) in _STUDIES.items():
        study = command(name, text)
        study.add_argument("files", nargs="+", metavar="FILE")
        study.add_argument(
            "--max",
            type=int,
            default=most,
            action=_Given,
            metavar="N",
            help=f"try up to N {things} (default {most}{'; 2 with --global' * (name == 'qens')})",
        )
        _add_reading(study, "all" if name == "qens" else None)
        _add_own(study, name)
    _add_validate(command("validate", "try methods on problems whose evidence is known"))
    text = "fetch the public data files that some known answers need"
    data = commands.add_parser("data", help=text, description=f"{text.capitalize()}.")
    data.add_argument("names", nargs="*", metavar="NAME", help="files or folders (default: all)")
    data.add_argument("--mirror", metavar="URL", help="in the place of GitHub's raw files")
    data.set_defaults(out=None)
    return main


def _add_own(study: argparse.ArgumentParser, name: str) -> None:
    add = study.add_argument
    either = argparse.BooleanOptionalAction
    text = "by default Poisson if y is counts, and another if that misfits"
    add("--noise", choices=NOISES, default="auto", help=text)
    joining = study.add_mutually_exclusive_group().add_argument if name != "polynomial" else None
    if joining:
        text = "compare one value of this parameter for all the data sets with separate ones"
        joining("--shared", type=_names, action="extend", metavar="NAME", help=text)
    if joining and name == "qens":
        text = "fit all Q at once: free widths against Fickian, jump and Chudley-Elliott diffusion"
        joining("--global", action="store_true", dest="is_global", help=text)
    if name == "qens":
        add("--resolution", required=True, metavar="FILE", help="the measured resolution")
        text = "of the sample, in K, for detailed balance; energy that it gains is positive"
        add("--temperature", type=float, metavar="T", help=text)
    if name == "fcs":
        text = "the focus's axial over lateral radius (default 6)"
        add("--aspect", type=float, default=6.0, help=text)
        text = "blinking that is slower than a triplet's; by default if it is needed"
        add("--blinking", action=either, help=text)
    if name == "lifetime":
        add("--response", metavar="FILE", help="the instrument's response; without it, a tail fit")
        text = "the response's columns, as when it shares the data's file"
        add("--response-columns", type=_columns, metavar="X,Y", help=text)
        text = "between pulses, in the unit of x, if earlier ones are still decaying"
        add("--period", type=float, metavar="T", help=text)
        text = "scattered light, which has the response's shape; by default if it is needed"
        add("--scatter", action=either, help=text)
    if name == "peaks":
        add(
            "--shape", type=str.lower, choices=SHAPES, help="by default gaussian, unless it misfits"
        )
        add("--step", action=either, help="a step under the peaks; by default if they misfit")
        add("--background", type=int, metavar="DEGREE", help="by default 2, or 4 if that misfits")
        add("--sign", choices=SIGNS, default="auto", help="by default up or down, as fits better")
    if name == "muon":
        for side, example in (("forward", "1-32"), ("backward", "33-64")):
            text = f"for raw counts: the {side} detectors, such as {example}, or their names"
            add(f"--{side}", metavar="DETECTORS", help=text)
        text = "of the oscillations; by default exponential, unless that misfits"
        add("--damping", type=str.lower, choices=DAMPINGS, help=text)
        add("--alpha", type=float, help="the balance of the two groups (default 1)")
        text = "when the muons arrive, in the file's x (default: the file's, or the counts' rise)"
        add("--time-zero", type=float, metavar="T", help=text)


def _add_validate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("problems", nargs="*", metavar="PROBLEM", help="names or tags (default: all)")
    add("--problems", nargs="+", default=[], dest="more", help=argparse.SUPPRESS)
    add("--seeds", type=int, default=1, metavar="N", help="runs of each method on each problem")
    add("--list", action="store_true", help="list the problems, and run nothing")


def _add_running(command: argparse.ArgumentParser, is_study: bool) -> None:
    add = command.add_argument_group("running").add_argument
    usual = (
        "(default: all that apply; laplace,importance for many data sets, lifetime, peaks or muon)"
        if is_study
        else "or your own as MODULE:NAME (default: laplace,importance)"
    )
    add("--methods", metavar="A,B", help=f"from {', '.join(METHODS)} {usual}")
    add("--seed", type=int, help="the source of every random step (default 1)")
    add(
        "--tolerance",
        type=float,
        help="in ln Z, for a verdict of agrees (default 0.5, or 5%% of a very strong ln B)",
    )
    add(
        "--out",
        metavar="DIR",
        help="keep results and an HTML report here; a rerun does only what is missing",
    )
    add("--json", action="store_true", help="print the result alone, as JSON")
    if is_study:
        add("--full", action="store_true", help="print every table, and not only the answer")
        text = "also write a study file that reruns to the same numbers"
        add("--write-study", metavar="FILE", help=text)
        text = "the most calls of the likelihood for each run, the search included"
        add("--budget", type=float, metavar="N", help=text)
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--quiet", action="store_true", help="show no progress")


def _add_reading(command: argparse.ArgumentParser, channel: str | None) -> None:
    add = command.add_argument_group("reading").add_argument
    add(
        "--range",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="use only this range of x, ends included",
    )
    text = "leave out this stretch of x, ends included; may be given again"
    add("--exclude", type=float, nargs=2, action="append", metavar=("LO", "HI"), help=text)
    add(
        "--channel",
        type=_place_or_name,
        default=channel,
        help=f"which of a file's curves: a place from 0, a name, or all (default {channel or 0})",
    )
    add(
        "--columns",
        type=_columns,
        metavar="X,Y[,SIGMA]",
        help="a table's columns, by name or by place from 0",
    )
    add(
        "--errors",
        "--sigma",
        type=_number_or_name,
        help="file, shrinkage, scatter, counts, none, or one standard error for all points",
    )
    add("--by", type=_place_or_name, metavar="COLUMN", help="split a long table by this column")
    add("--x-unit", metavar="U", help='for files that give none: ms, ueV, or a step: "0.025 ns"')
    add("--cov", metavar="FILE", help="a covariance or correlation matrix")
    add("--separator", help="between a table's cells: a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark: . or ,")
    add("--encoding", help="of a text file, such as cp1251")


def _place_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _names(text: str) -> list[str]:
    if not all(names := [word.strip() for word in text.split(",")]):
        raise argparse.ArgumentTypeError("give a parameter's name, or several with commas")
    return names


def _columns(text: str) -> list[int | str]:
    return [_place_or_name(word.strip()) for word in text.split(",")]


def _number_or_name(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text
