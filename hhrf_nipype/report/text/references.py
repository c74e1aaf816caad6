"""The works that the methods paragraph may cite."""

import re
import unicodedata
from typing import NamedTuple


class Reference(NamedTuple):
    """An article. Each author is a family name and initials, as in ``Smith SM``."""

    authors: str
    year: int
    title: str
    journal: str
    volume: str = ""
    pages: str = ""
    url: str = ""

    @property
    def names(self) -> list[list[str]]:
        """Each author's family name and initials."""
        return [author.split() for author in self.authors.split(", ")]

    @property
    def citation(self) -> str:
        """As the paragraph cites it: ``Smith and Nichols, 2009``."""
        first, *others = (family for family, _ in self.names)
        more = " et al." if others[1:] else "".join(f" and {name}" for name in others)
        return f"{first}{more}, {self.year}"

    @property
    def key(self) -> str:
        """For BibTeX: ``smith2009``."""
        family = unicodedata.normalize("NFD", self.names[0][0].lower())
        return f"{re.sub('[^a-z]', '', family)}{self.year}"

    def __str__(self) -> str:
        place = f"{self.journal} {self.volume}, {self.pages}" if self.volume else self.journal
        return f"{self.authors} ({self.year}). {self.title}. {place}. {self.url}".strip()


_REFERENCES = [
    Reference(
        "Benjamini Y, Hochberg Y",
        1995,
        "Controlling the false discovery rate: a practical and powerful approach to multiple "
        "testing",
        *("Journal of the Royal Statistical Society, Series B", "57", "289-300"),
    ),
    Reference(
        "Chung MK, Robbins SM, Dalton KM, Davidson RJ, Alexander AL, Evans AC",
        2005,
        "Cortical thickness analysis in autism with heat kernel smoothing",
        *("NeuroImage", "25", "1256-1265"),
    ),
    Reference(
        "Davies RB",
        1987,
        "Hypothesis testing when a nuisance parameter is present only under the alternative",
        *("Biometrika", "74", "33-43"),
    ),
    Reference(
        "Degras D, Lindquist MA",
        2014,
        "A hierarchical model for simultaneous detection and estimation in multi-subject fMRI "
        "studies",
        "NeuroImage",
        url="https://pmc.ncbi.nlm.nih.gov/articles/PMC4099312",
    ),
    Reference(
        "Gorgolewski K, Burns CD, Madison C, Clark D, Halchenko YO, Waskom ML, Ghosh SS",
        2011,
        "Nipype: a flexible, lightweight and extensible neuroimaging data processing framework in "
        "Python",
        *("Frontiers in Neuroinformatics", "5", "13"),
    ),
    Reference(
        "Läuter J",
        1996,
        "Exact t and F tests for analyzing studies with multiple endpoints",
        *("Biometrics", "52", "964-970"),
    ),
    Reference(
        "Nichols TE, Holmes AP",
        2002,
        "Nonparametric permutation tests for functional neuroimaging: a primer with examples",
        *("Human Brain Mapping", "15", "1-25"),
    ),
    Reference(
        "Smith SM, Nichols TE",
        2009,
        "Threshold-free cluster enhancement: addressing problems of smoothing, threshold "
        "dependence and localisation in cluster inference",
        *("NeuroImage", "44", "83-98"),
    ),
    Reference(
        "Worsley KJ, Liao CH, Aston J, Petre V, Duncan GH, Morales F, Evans AC",
        2002,
        "A general statistical analysis for fMRI data",
        *("NeuroImage", "15", "1-15"),
    ),
]


def references(paragraph: str) -> list[Reference]:
    """List the works that the paragraph cites."""
    return [entry for entry in _REFERENCES if entry.citation in paragraph]
