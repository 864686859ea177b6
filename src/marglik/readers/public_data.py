"""The public data files that the known answers and benchmarks use: finding and fetching them."""

import os
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

from marglik.common.errors import MarglikError, suggestion
from marglik.common.files import make_folder

_HOST = "https://raw.githubusercontent.com"
# A connection that stays silent for this many seconds is given up, after one more try.
_PATIENCE, _RETRIES = 30, 1


@dataclass(frozen=True)
class PublicFile:
    #: Its repository, commit and path there.
    address: str
    sha256: str
    credit: str


@cache
def public_files() -> dict[str, PublicFile]:
    listed = tomllib.loads(files(__package__).joinpath("public_data.toml").read_text("utf-8"))
    return {
        name: PublicFile(
            f"{source['repository']}/{source['commit']}/{quote(path)}",
            sha256,
            "From {repository}. Credit: {credit}. Licence: {licence}.".format(**source),
        )
        for source in listed["source"]
        for name, (path, sha256) in source["files"].items()
    }


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "marglik"
    return Path(os.environ.get("MARGLIK_CACHE") or usual)


def _given(name: str) -> Path | None:
    folder = os.environ.get("MARGLIK_DATA")
    return Path(folder, name) if folder and Path(folder, name).is_file() else None


def missing_files(names: Iterable[str]) -> list[str]:
    return [name for name in names if not (_given(name) or (cache_folder() / name).is_file())]


def data_file(name: str) -> Path:
    """From the folder that MARGLIK_DATA names, or else the cache. It is never fetched here."""
    if missing_files([name]):
        raise MarglikError(
            f"The public file {name} is not on this machine. Fetch it with `marglik data` or "
            "ml.fetch_data(), or set MARGLIK_DATA to a folder that holds it."
        )
    return _given(name) or cache_folder() / name


def fetch_data(
    names: str | Iterable[str] | None = None, *, mirror: str | None = None
) -> dict[str, Path]:
    """Fetch the public data files that some known answers need, and print their credits.

    Each comes from its own repository at a pinned commit, and is checked by its SHA-256. A file
    in the folder that ``MARGLIK_DATA`` names is used as it is. The others are kept in
    ``~/.cache/marglik``, or where ``MARGLIK_CACHE`` says. Fetching needs the ``data`` extra.

    Parameters
    ----------
    names : str or list of str, optional
        Files, such as ``"evidence/sleep.csv"``, or folders, such as ``"decay"``. By default all.
    mirror : str, optional
        An address to use in the place of ``https://raw.githubusercontent.com``.

    Returns
    -------
    dict of str to Path
        Where each file now is.

    Examples
    --------
    >>> paths = ml.fetch_data()  # doctest: +SKIP
    """
    chosen, credits = _chosen(names), dict[str, list[str]]()
    for name in chosen:
        credits.setdefault(public_files()[name].credit, []).append(name)
    for credit, own in credits.items():
        print(f"{', '.join(own)}\n  {credit}")
    if wanted := [name for name in chosen if not _given(name)]:
        _download(wanted, (mirror or _HOST).rstrip("/"))
    return {name: data_file(name) for name in chosen}


def _chosen(words: str | Iterable[str] | None) -> list[str]:
    known, chosen = public_files(), dict[str, None]()
    for word in known if words is None else [words] if isinstance(words, str) else words:
        found = [name for name in known if word in (name, name.split("/")[0])]
        if not found:
            choices = [*dict.fromkeys(name.split("/")[0] for name in known), *known]
            raise MarglikError(f"There is no public file {word!r}. {suggestion(word, choices)}")
        chosen |= dict.fromkeys(found)
    return list(chosen)


def _pooch() -> Any:
    try:
        import pooch
    except ImportError:
        raise MarglikError("Fetching needs the data extra: pip install pooch.") from None
    return pooch


def _download(names: list[str], host: str) -> None:
    """pooch checks each file before it moves it into the cache, so none is left half written."""
    pooch, known, faults = _pooch(), public_files(), []
    store = pooch.Pooch(
        make_folder(cache_folder()),
        "",
        {name: f"sha256:{known[name].sha256}" for name in names},
        {name: f"{host}/{known[name].address}" for name in names},
        _RETRIES,
    )
    for name in names:
        try:
            store.fetch(name, downloader=pooch.HTTPDownloader(timeout=_PATIENCE))
        except (OSError, ValueError) as error:  # the errors of requests are all OSError
            if not isinstance(error, OSError):
                faults.append(f"{name} has the wrong SHA-256, and was thrown away")
            elif (response := getattr(error, "response", None)) is not None:
                faults.append(f"{name} got the answer {response.status_code}")
            else:  # the rest would only wait for the same failure
                faults.append(f"it stopped at {name}, with {type(error).__name__}: {error}")
                break
    if faults:
        raise MarglikError(
            f"Not everything could be fetched from {host}: {'; '.join(faults)}. What has arrived "
            "is kept, so another try goes on from there."
        )
