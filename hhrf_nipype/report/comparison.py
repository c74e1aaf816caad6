"""Our z against that of the ordinary GLM."""

from dataclasses import dataclass

import numpy as np

from ..model.inference.corrections import FDR
from ..model.inference.multiplicity import passes_fdr
from ..model.inference.tails import p_from_z
from .findings import ThresholdedTest
from .view import ResultsView

OUTCOMES = ("Both", "Only this model", "Only the GLM", "Both, with opposite signs")
BOTH, ONLY_HERE, ONLY_GLM, OPPOSITE = range(len(OUTCOMES))


@dataclass(frozen=True)
class GlmComparison:
    """One contrast in all subjects, with the (V,) z of either model."""

    test: ThresholdedTest
    """Under the false discovery rate, the only correction that both models have."""
    z: np.ndarray
    glm_z: np.ndarray
    outcomes: np.ndarray
    """(V,) which model finds each location, as an index into ``OUTCOMES``; NaN for neither."""

    @property
    def glm_active(self) -> np.ndarray:
        """Where the GLM passes the false discovery rate."""
        return np.isin(self.outcomes, (BOTH, ONLY_GLM, OPPOSITE))

    def count(self, outcome: int) -> int:
        return int(np.sum(self.outcomes == outcome))

    def strongest(self, outcome: int) -> int:
        """The position with an outcome where the model that finds it has its largest |z|."""
        evidence = np.abs(self.glm_z if outcome == ONLY_GLM else self.z)
        return int(np.where(self.outcomes == outcome, evidence, -1).argmax())


def compare_with_glm(analysis: ResultsView, test: ThresholdedTest) -> GlmComparison | None:
    """Threshold the canonical GLM's z at our false discovery rate and alternative, and compare.

    Returns None unless the test is a t contrast in all subjects: the GLM is run for no other.
    """
    if (key := test.key._replace(quantity="canonical_z")) not in analysis.stored:
        return None
    z, glm_z = analysis.values(test.key), analysis.values(key)
    p = p_from_z(glm_z, analysis.inference["alternative"])
    test = test.under[FDR]
    here, there = test.active, passes_fdr(p, analysis.inference["fdr"])
    cases = [here & there & (z * glm_z < 0), here & there, here, there]
    outcomes = np.select(cases, [OPPOSITE, BOTH, ONLY_HERE, ONLY_GLM], np.nan)
    return GlmComparison(test, z, glm_z, outcomes)
