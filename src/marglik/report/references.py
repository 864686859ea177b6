"""The sources of the methods, as text and as BibTeX."""

from dataclasses import dataclass

from marglik._version import __version__
from marglik.common.phrases import in_words

_ACCENTS = str.maketrans({"ö": r"{\"o}"})
_JASA = "Journal of the American Statistical Association"
_JMLR = "Journal of Machine Learning Research"
_JRSS = "Journal of the Royal Statistical Society: Series B"


@dataclass(frozen=True)
class Reference:
    #: Each as "Surname, initials", parted by semicolons. "others" may end them.
    authors: str
    year: int | None
    title: str
    journal: str = ""
    volume: str = ""
    number: str = ""
    pages: str = ""
    doi: str = ""

    @property
    def _surnames(self) -> list[str]:
        return [each.partition(",")[0] for each in self.authors.split("; ")]

    @property
    def short(self) -> str:
        names = self._surnames
        who = f"{names[0]} et al." if len(names) > 2 else in_words(names)
        return f"{who} {self.year}" if self.year else who

    def __str__(self) -> str:
        issue = f"({self.number})" if self.number else ""
        place = f"{self.journal} {self.volume}{issue}, {self.pages.replace('--', '–')}".rstrip(", ")
        where = place if self.journal else f"Version {__version__}"
        who = self.authors.replace("; others", " et al.") + (f" ({self.year})" if self.year else "")
        return f"{who}. {self.title}. {where}." + (f" doi:{self.doi}" if self.doi else "")

    @property
    def bibtex(self) -> str:
        key = f"{self._surnames[0]}{self.year}" if self.journal else "marglik"
        authors = self.authors.replace("; ", " and ") if self.journal else f"{{{self.authors}}}"
        fields = {"author": authors.translate(_ACCENTS), "title": f"{{{self.title}}}"}
        names = ("journal", "year", "volume", "number", "pages", "doi")
        fields |= {name: str(getattr(self, name) or "") for name in names}
        fields["note"] = "" if self.journal else f"Version {__version__}"
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items() if value)
        kind = "article" if self.journal else "misc"
        return f"@{kind}{{{''.join(filter(str.isalnum, key)).lower()},\n{lines}}}"


# fmt: off
REFERENCES = {
    "marglik": Reference(
        "The marglik project", None, "marglik: Bayesian model selection that checks itself"),
    "factors": Reference(
        "Kass, R. E.; Raftery, A. E.", 1995, "Bayes factors",
        _JASA, "90", "430", "773--795", "10.1080/01621459.1995.10476572"),
    "laplace": Reference(
        "Tierney, L.; Kadane, J. B.", 1986,
        "Accurate approximations for posterior moments and marginal densities",
        _JASA, "81", "393", "82--86", "10.1080/01621459.1986.10478240"),
    "hermite": Reference(
        "Liu, Q.; Pierce, D. A.", 1994, "A note on Gauss-Hermite quadrature",
        "Biometrika", "81", "3", "624--629", "10.1093/biomet/81.3.624"),
    "inla": Reference(
        "Rue, H.; Martino, S.; Chopin, N.", 2009,
        "Approximate Bayesian inference for latent Gaussian models by using integrated nested "
        "Laplace approximations",
        _JRSS, "71", "2", "319--392", "10.1111/j.1467-9868.2008.00700.x"),
    "quickbayes": Reference(
        "Sivia, D. S.; Carlile, C. J.; Howells, W. S.; König, S.", 1992,
        "Bayesian analysis of quasielastic neutron scattering data",
        "Physica B", "182", "4", "341--348", "10.1016/0921-4526(92)90036-R"),
    "linear": Reference(
        "Mana, G.; Massa, E.; Sasso, C. P.", 2019,
        "Bayesian model selection applied to linear regressions with weighted data",
        "Metrologia", "56", "2", "", "10.1088/1681-7575/ab0338"),
    "bic": Reference(
        "Schwarz, G.", 1978, "Estimating the dimension of a model",
        "The Annals of Statistics", "6", "2", "461--464", "10.1214/aos/1176344136"),
    "pareto": Reference(
        "Vehtari, A.; Simpson, D.; Gelman, A.; Yao, Y.; Gabry, J.", 2024,
        "Pareto smoothed importance sampling", _JMLR, "25", "72", "1--58"),
    "nested": Reference(
        "Skilling, J.", 2006, "Nested sampling for general Bayesian computation",
        "Bayesian Analysis", "1", "4", "833--859", "10.1214/06-BA127"),
    "dynesty": Reference(
        "Speagle, J. S.", 2020,
        "dynesty: a dynamic nested sampling package for estimating Bayesian posteriors and "
        "evidences",
        "Monthly Notices of the Royal Astronomical Society", "493", "3", "3132--3158",
        "10.1093/mnras/staa278"),
    "nuts": Reference(
        "Hoffman, M. D.; Gelman, A.", 2014,
        "The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte Carlo",
        _JMLR, "15", "47", "1593--1623"),
    "pymc": Reference(
        "Abril-Pla, O.; Andreani, V.; Carroll, C.; others", 2023,
        "PyMC: a modern, and comprehensive probabilistic programming framework in Python",
        "PeerJ Computer Science", "9", "", "e1516", "10.7717/peerj-cs.1516"),
    "bridge": Reference(
        "Meng, X.-L.; Wong, W. H.", 1996,
        "Simulating ratios of normalizing constants via a simple identity: a theoretical "
        "exploration",
        "Statistica Sinica", "6", "4", "831--860"),
    "smc": Reference(
        "Del Moral, P.; Doucet, A.; Jasra, A.", 2006, "Sequential Monte Carlo samplers",
        _JRSS, "68", "3", "411--436", "10.1111/j.1467-9868.2006.00553.x"),
    "loo": Reference(
        "Vehtari, A.; Gelman, A.; Gabry, J.", 2017,
        "Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC",
        "Statistics and Computing", "27", "5", "1413--1432", "10.1007/s11222-016-9696-4"),
}
# fmt: on
