"""The paper's Wald, shape and omnibus statistics. They do not hold their nominal rates."""

import numpy as np
from scipy import special

from ..maps import MapKey, Maps
from ..numerics.autoregression import toeplitz
from ..numerics.linalg import psd_power, ratio
from ..steps.step5.as_printed import Fit
from ..subject.summaries import Block
from .tails import SMALLEST_P

WARNING = (
    "The paper's Wald, shape and omnibus statistics do not hold their nominal false-positive "
    "rate. They are written for comparison only."
)
_BETA, _GAMMA = MapKey("beta"), MapKey("gamma")
_ON_BETA, _ON_GAMMA = MapKey("beta_information"), MapKey("gamma_information")


def fit_maps(fit: Fit) -> dict[str, np.ndarray]:
    """What the Wald and shape statistics need from step 5, by quantity."""
    split = fit.amplitudes.shape[1]
    return {
        _BETA.quantity: fit.amplitudes,
        _GAMMA.quantity: fit.shapes,
        _ON_BETA.quantity: fit.curvature[:, :split, :split],
        _ON_GAMMA.quantity: fit.curvature[:, split:, split:],
    }


def contrast_maps(fitted: Maps, contrasts: dict[str, list[float]]) -> Maps:
    """Each contrast of step 5's amplitudes, its variance, and its Wald z with the same sign."""
    orientation = np.sign(np.sum(fitted[_GAMMA] * fitted[MapKey("shape")], axis=1))
    maps = {}
    for name, weights in contrasts.items():
        z = wald_z(fitted[_BETA], fitted[_ON_BETA], weights)
        maps[MapKey("wald_z", name)] = orientation * z
        for key in [key for key in fitted if key.quantity == "amplitudes"]:
            covariance = fitted[key._replace(quantity="amplitude_covariance")]
            maps[MapKey("effect", name, group=key.group)] = fitted[key] @ weights
            maps[MapKey("variance", name, group=key.group)] = covariance @ weights @ weights
    return maps


def shape_maps(fitted: Maps, reference: np.ndarray) -> Maps:
    """The chi-square test against a (K,) reference shape."""
    statistic, dof = shape_chi_square(fitted[_GAMMA], fitted[_ON_GAMMA], reference)
    return {MapKey("paper_shape_p"): chi_square_p(statistic, dof)}


def wald_z(amplitudes: np.ndarray, information: np.ndarray, weights: list[float]) -> np.ndarray:
    """Compute c'beta / sqrt(c'J^-1 c) from (V, L) beta and its information J (equation 14)."""
    contrast = np.array(weights)
    return ratio(amplitudes @ contrast, np.sqrt(contrast @ psd_power(information, -1) @ contrast))


def shape_chi_square(
    shapes: np.ndarray, information: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, int]:
    """Compute d'Jd and its dof, for d the (V, K) unit shapes less the reference (equation 14)."""
    unit = reference / np.linalg.norm(reference)
    difference = shapes * np.where(shapes @ unit < 0, -1, 1)[:, None] - unit
    return np.einsum("va,vab,vb->v", difference, information, difference), len(unit) - 1


def omnibus_chi_square(
    block: Block, pilot: np.ndarray, variances: np.ndarray, autocorrelation: np.ndarray
) -> tuple[np.ndarray, int]:
    """Compute the Wald statistic of the (V, LK) pilot against zero, and its degrees of freedom."""
    grams = block.printed_grams["ols"]
    by_condition = grams.reshape(*grams.shape[:2], *autocorrelation.shape)
    between = np.einsum(
        "jalk,lkm,jblm->lab", by_condition, toeplitz(autocorrelation), by_condition, optimize=True
    )
    middle = np.tensordot(variances, between, 1) + block.printed_grams["ols_noise"].sum(axis=0)
    total = grams.sum(axis=0)
    scores = pilot @ total
    rank = round(np.trace(psd_power(total, 0)))
    return np.einsum("va,vab,vb->v", scores, psd_power(middle, -1), scores), rank


def chi_square_p(statistic: np.ndarray, dof: int) -> np.ndarray:
    """The upper tail of the chi-square distribution."""
    return np.maximum(special.chdtrc(dof, np.maximum(statistic, 0)), SMALLEST_P)
