"""Steps 4 and 5 and the tests over a chunk of locations, as the graph and the array API run them.

Each stage takes the n subjects' summaries and a chunk's maps from the stage before, and returns
maps whose rows follow the chunk's ``POSITION``. ``autocorrelation`` is (L, K), from step 3.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...options import InferenceOptions, ModelOptions
from ...progress import announce, announcing
from ..contrasts.group_design import members_of
from ..contrasts.hypotheses import Hypotheses
from ..hrf import family
from ..hrf.basis import basis_of
from ..hrf.templates import templates_of
from ..inference import as_printed
from ..inference.activation import Tester
from ..inference.shape import shape_maps
from ..inference.sign_flips import Flippable, Flipped, draw_signs, flip
from ..inference.subject_values import predicted_maps, unshrunk_maps
from ..maps import POSITION, MapBuffer, MapKey, Maps
from ..numerics.layout import LANES, keep_freed_memory
from ..preset import choices_of
from ..steps.step1_pilot import Pilot
from ..steps.step4_variance import estimate_variances
from ..steps.step5.as_printed import fit_as_printed, printed_maps
from ..steps.step5.fit import WEIGHTS, fit_block
from ..steps.step5.solve import MOST_IN_FULL, subject_weights
from ..steps.step5.subjects import predicted_responses
from ..subject.summaries import Block, SubjectSummaries, blocks
from .long_tables import OWN_TIMING

_Subjects = Sequence[SubjectSummaries]
_VARIANCES = MapKey("effect_variances")
_LEAST_PENALTY = 1e-4
"""Relative to the default's. A prior cannot be infinitely wide."""


def whole_chunk(subjects: _Subjects, index: int = 0, count: int = 1) -> Maps:
    """Make chunk ``index`` of ``count`` nearly equal ones, as yet with only its positions."""
    return {POSITION: np.array(np.array_split(subjects[0].positions, count)[index])}


def variance_stage(
    subjects: _Subjects,
    chunk: Maps,
    pilot: Pilot,
    autocorrelation: np.ndarray,
    options: ModelOptions,
) -> Maps:
    """Run step 4, which gives the (V, L) variances between subjects."""
    residuals = choices_of(options).residuals

    def compute(block: Block, local: Maps) -> Maps:
        response = pilot.response(local[POSITION])
        return {_VARIANCES: estimate_variances(block, response, autocorrelation, residuals)}

    return _over_blocks(subjects, chunk, compute, square=residuals == "raw")


def fit_stage(
    subjects: _Subjects,
    variances: Maps,
    pilot: Pilot,
    autocorrelation: np.ndarray,
    options: ModelOptions,
    inference: InferenceOptions,
    conditions: Sequence[str],
    groups: Sequence[str] = (),
    most_in_full: int = MOST_IN_FULL,
) -> Maps:
    """Run step 5 for all subjects and for each of their (n,) ``groups``; see ``fit_curves``."""
    basis, is_printed = basis_of(options), choices_of(options).paper_statistics
    everyone, members = {"": np.ones(len(subjects), dtype=bool)}, members_of(groups)
    # The penalty is a prior, so by default it does not grow with the number of subjects.
    penalty = 1.0 if options.shape_lambda is None else len(subjects) * options.shape_lambda
    curves, asked = templates_of(basis).curves, (conditions, inference.by_condition, most_in_full)

    def compute(block: Block, local: Maps) -> Maps:
        # The printed step 3 varies with the order of the locations, which must not reach z.
        spread = local[_VARIANCES] * (not is_printed)
        weights = subject_weights(block, spread, autocorrelation, curves.shape[1])
        maps = {WEIGHTS: weights / max(penalty, _LEAST_PENALTY)}
        in_curves = block.in_curves(curves)
        for split in filter(None, [everyone, members]):
            maps |= fit_block(in_curves, maps[WEIGHTS], split, inference.shapes, basis, *asked)
        for level, own in (everyone | members).items():
            found = {"converged": np.ones(len(weights), dtype=bool)}
            if is_printed:
                given = block.subjects(own), local[_VARIANCES], autocorrelation, pilot
                found = _printed_step5(*given, local[POSITION], options, with_statistics=not level)
            maps |= {MapKey(quantity, group=level): values for quantity, values in found.items()}
        return maps

    return _over_blocks(subjects, variances, compute, square=is_printed)


def _printed_step5(
    block: Block,
    variances: np.ndarray,
    autocorrelation: np.ndarray,
    pilot: Pilot,
    positions: np.ndarray,
    options: ModelOptions,
    with_statistics: bool,
) -> dict[str, np.ndarray]:
    weight = pilot.weight if options.shape_lambda is None else options.shape_lambda
    penalty = len(block.gram) * weight * family.penalty_of(options)
    start = pilot.amplitudes[positions], pilot.shapes[positions]
    fit = fit_as_printed(block, variances, autocorrelation, *start, penalty)
    found = printed_maps(fit, basis_of(options))
    if with_statistics:
        omnibus = as_printed.omnibus_chi_square(
            block, pilot.coefficients[positions], variances, autocorrelation
        )
        found |= as_printed.fit_maps(fit) | {"paper_omnibus_p": as_printed.chi_square_p(*omnibus)}
    return found


def activation_stage(
    subjects: _Subjects,
    fitted: Maps,
    hypotheses: Hypotheses,
    options: ModelOptions,
    inference: InferenceOptions,
    has_scores: bool = True,
) -> Maps:
    """Test the height and the latency of every contrast; see ``Tester``."""
    tester = Tester(hypotheses, basis_of(options), inference.shapes)
    compute = partial(tester.maps, alternative=inference.alternative, has_scores=has_scores)
    maps = _over_blocks(subjects, fitted, compute)
    if choices_of(options).paper_statistics:
        maps |= as_printed.contrast_maps(fitted, hypotheses.contrasts)
    return maps


def shape_stage(
    subjects: _Subjects, fitted: Maps, hypotheses: Hypotheses, options: ModelOptions
) -> Maps:
    """Test the shapes, and whether there is any response; see ``shape_maps``."""
    basis = basis_of(options)
    reference = np.array(hypotheses.reference) if hypotheses.reference else family.canonical(basis)
    compute = partial(shape_maps, reference=reference, basis=basis, hypotheses=hypotheses)
    maps = _over_blocks(subjects, fitted, compute)
    if choices_of(options).paper_statistics:
        maps |= as_printed.shape_maps(fitted, reference)
    return maps


def subject_stage(
    subjects: _Subjects,
    fitted: Maps,
    autocorrelation: np.ndarray,
    hypotheses: Hypotheses,
    options: ModelOptions,
) -> Maps:
    """Estimate each subject's own values, and predict responses about those of their group."""
    basis, groups, conditions = basis_of(options), hypotheses.partition, hypotheses.conditions
    if not all(MapKey("shape", group=level) in fitted for level in groups):
        groups = hypotheses.everyone

    def compute(block: Block, local: Maps) -> Maps:
        maps = unshrunk_maps(block, local, basis, hypotheses)
        for level, members in groups.items():
            group, shapes = block.subjects(members), local[MapKey("shape", group=level)]
            keys = (MapKey("coefficients", condition=x, group=level) for x in conditions)
            curves = np.stack([local.get(key, 0 * shapes) for key in keys], axis=1)
            responses = predicted_responses(group, curves, shapes, autocorrelation, basis)
            labels = [hypotheses.subjects[j] for j in np.flatnonzero(members)]
            maps |= predicted_maps(group, responses, shapes, basis, labels, conditions)
        return maps

    return _over_blocks(subjects, fitted, compute, square=True)


def region_stage(
    subjects: _Subjects,
    fitted: Maps,
    hypotheses: Hypotheses,
    options: ModelOptions,
    inference: InferenceOptions,
) -> Maps:
    """Add what regions always get: the subjects' own values, and each condition's own timing."""
    basis, conditions = basis_of(options), hypotheses.conditions

    def compute(block: Block, local: Maps) -> Maps:
        maps = unshrunk_maps(block, local, basis, hypotheses)
        given = block.in_curves(templates_of(basis).curves), local[WEIGHTS]
        for split in hypotheses.splits:
            found = fit_block(
                *given, split, inference.shapes, basis, conditions, by_condition=True
            )
            own = (key for key in found if key.condition and key.quantity in OWN_TIMING)
            maps |= {key._replace(quantity=OWN_TIMING[key.quantity]): found[key] for key in own}
        return maps

    return _over_blocks(subjects, fitted, compute)


def sign_flip_stage(
    subjects: _Subjects,
    fitted: Maps,
    hypotheses: Hypotheses,
    options: ModelOptions,
    inference: InferenceOptions,
    seed: int,
) -> dict[MapKey, Flipped]:
    """Repeat every test of height under sign flips, which are the same in every chunk."""
    tester = Tester(hypotheses, basis_of(options), inference.shapes)
    tests: dict[MapKey, Flippable] = {}

    def compute(block: Block, local: Maps) -> Maps:
        maps = {}
        for test in tester.height_tests(block, local):
            tests[test.key] = Flippable.of(test)
            maps[test.key] = test.outcome["statistic"]
            maps[test.key._replace(quantity="residuals")] = tests[test.key].residuals
        return maps

    maps = _over_blocks(subjects, fitted, compute, share=0.5)
    signs, flipped = draw_signs(len(subjects), inference.sign_flips, seed), {}
    for key, test in announcing(list(tests.items()), 0.5):
        whole = replace(test, residuals=maps[key._replace(quantity="residuals")])
        flipped[key] = flip(whole, maps[POSITION], maps[key], signs, inference)
    return flipped


def _over_blocks(
    subjects: _Subjects,
    chunk: Maps,
    compute: Callable[[Block, Maps], Maps],
    square: bool = False,
    share: float = 1.0,
) -> Maps:
    """Call ``compute`` on each block and the chunk's maps there, and concatenate what it returns.

    ``square`` is as in ``blocks``. Progress is announced up to ``share`` of the stage's work.
    """
    keep_freed_memory()
    found = MapBuffer(len(chunk[POSITION]))
    for positions, block in blocks(subjects, chunk[POSITION], square=square):
        count, rows = len(positions), slice(found.filled, found.filled + len(positions))
        local = {key: values[rows] for key, values in chunk.items()}
        if not np.array_equal(local[POSITION], positions):
            raise ValueError("These maps were not made from these summaries.")
        if count % LANES:
            # Repeating the last location fills whole registers. Kernels then need no copies, and
            # the rounding at a location hardly depends on which others are in its block.
            padded = np.minimum(np.arange(count + -count % LANES), count - 1)
            block, local = block.locations(padded), {key: x[padded] for key, x in local.items()}
        maps = {key: values[:count] for key, values in compute(block, local).items()}
        found.append({POSITION: positions} | maps)
        announce(share * found.filled / len(chunk[POSITION]))
    return found.maps
