"""Tests and predictions for one chunk of a fitted model, and the family-wise correction."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype.interfaces.base import TraitedSpec, traits

from ..cache.array_files import load_arrays, load_maps, save_arrays
from ..cache.origins import digest, work_file
from ..cache.step_results import load_record, load_test_inputs, save_chunk
from ..errors import InputError
from ..io.geometry import geometry_from_dict
from ..io.outputs.landmarks import Landmarks
from ..model.inference.sign_flips import Flippable, Flipped, draw_signs, family_wise_maps
from ..model.maps import MapKey
from ..model.pipeline import stages
from ..model.steps.step3_correlation import EffectCorrelation
from ..options import InferenceOptions, ModelOptions
from .base import GroupInputSpec, Step, StepInputSpec, in_file, in_files, in_plan, option, out_file


class _ChunkInputSpec(GroupInputSpec):
    fit_file = in_file("one chunk from FitHRF")
    questions_file = in_plan("from PrepareStudy")


class _MapsOutputSpec(TraitedSpec):
    maps_file = out_file("maps, for WriteResults")


def _chunk(inputs: Any) -> dict[str, Any]:
    """The arguments that the stages after the fit have in common."""
    subjects, hypotheses, options = load_test_inputs(inputs.summaries_files, inputs.questions_file)
    fitted = load_maps(inputs.fit_file)
    return {"subjects": subjects, "fitted": fitted, "hypotheses": hypotheses, "options": options}


class _ActivationTestInputSpec(_ChunkInputSpec):
    alternative = option(InferenceOptions, "alternative")
    shapes = option(InferenceOptions, "shapes")


class ActivationTest(Step):
    """Test each contrast's height and timing: in all subjects, in groups, and between subjects.

    It gives z, p, effects, variances and latencies, and the z of the canonical GLM.

    Raises
    ------
    InputError
        If the files are not of one analysis, or a subject is missing or given twice.

    Examples
    --------
    >>> from nipype import MapNode
    >>> activation = MapNode(ActivationTest(alternative="greater"), "fit_file", "activation")
    """

    input_spec = _ActivationTestInputSpec
    output_spec = _MapsOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        used = self._given("alternative", "shapes")
        maps = stages.activation_stage(**_chunk(self.inputs), inference=InferenceOptions(**used))
        return {"maps_file": save_chunk(folder, "activation", maps, self._origin, **used)}


class ShapeTest(Step):
    """Test the shape against the reference, between groups and between conditions.

    It also tests for any response at all. The reference is PrepareStudy's ``shape_reference``.

    Raises
    ------
    InputError
        If the files are not of one analysis, or a subject is missing or given twice.

    Examples
    --------
    >>> from nipype import MapNode
    >>> shape = MapNode(ShapeTest(), "fit_file", "shape")
    """

    input_spec = _ChunkInputSpec
    output_spec = _MapsOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        maps = stages.shape_stage(**_chunk(self.inputs))
        return {"maps_file": save_chunk(folder, "shape", maps, self._origin)}


class _SubjectHRFsInputSpec(_ChunkInputSpec):
    correlation_file = in_file("from EstimateEffectCorrelation")


class SubjectHRFs(Step):
    """Each subject's predicted response, and own amplitude and latency.

    Predictions are drawn toward the group. The own values are not, and may be tested. Given its
    file, WriteResults adds each subject's own curves.

    Raises
    ------
    InputError
        If the files are not of one analysis, or a subject is missing or given twice.

    Examples
    --------
    >>> from nipype import MapNode
    >>> subjects = MapNode(SubjectHRFs(), "fit_file", "subjects")
    """

    input_spec = _SubjectHRFsInputSpec
    output_spec = _MapsOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        correlation = load_record(self.inputs.correlation_file, EffectCorrelation)
        maps = stages.subject_stage(
            **_chunk(self.inputs), autocorrelation=correlation.autocorrelation
        )
        return {"maps_file": save_chunk(folder, "subjects", maps, self._origin, subject_hrfs=True)}


class _SignFlipTestInputSpec(_ChunkInputSpec):
    sign_flips = traits.Range(1, value=1000, usedefault=True, desc="number of sign flips")
    alternative = option(InferenceOptions, "alternative")
    shapes = option(InferenceOptions, "shapes")
    cluster_p = option(InferenceOptions, "cluster_p")
    tfce = option(InferenceOptions, "tfce")
    seed = option(ModelOptions, "seed")


class _SignFlipTestOutputSpec(TraitedSpec):
    flips_file = out_file("each flip's largest z, and the z that can join a cluster")


class SignFlipTest(Step):
    """Repeat every test of height under seeded sign flips of the subjects.

    Every chunk needs the same options and seed. CorrectFamilyWise then joins them.

    Raises
    ------
    InputError
        If the files are not of one analysis, or a subject is missing or given twice.

    Examples
    --------
    >>> from nipype import MapNode
    >>> flips = MapNode(SignFlipTest(sign_flips=5000), "fit_file", "flips")
    """

    input_spec = _SignFlipTestInputSpec
    output_spec = _SignFlipTestOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        inference = self._options(InferenceOptions)
        flips = stages.sign_flip_stage(
            **_chunk(self.inputs), inference=inference, seed=self.inputs.seed
        )
        tests = [{"key": key.fields(), "flipped": flipped} for key, flipped in flips.items()]
        content = {"tests": tests, "options": inference, "seed": self.inputs.seed}
        own = {"step": "flips", "flips": digest([asdict(inference), self.inputs.seed])}
        content["origin"] = self._origin | own
        target = work_file(folder, "flips", self._origin)
        return {"flips_file": save_arrays(target, "flips", content)}


class _CorrectFamilyWiseInputSpec(StepInputSpec):
    flips_files = in_files("every chunk from SignFlipTest")
    locations_file = in_file("from SelectLocations")
    chunk_index = traits.Int(0, usedefault=True, desc="which share of the tests, from 0")
    n_chunks = traits.Int(1, usedefault=True, desc="into how many shares they are split")


class CorrectFamilyWise(Step):
    """Family-wise p by location and, where locations have neighbours, by cluster mass and TFCE.

    A cluster needs all locations, so its jobs share out the tests; by default one does them all.

    Raises
    ------
    InputError
        If a chunk is missing or given twice, or the chunks have different flips.

    Examples
    --------
    >>> from nipype import Node
    >>> family_wise = Node(CorrectFamilyWise(), "family_wise")
    """

    input_spec = _CorrectFamilyWiseInputSpec
    output_spec = _MapsOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        chunks = [load_arrays(path, "flips") for path in self.inputs.flips_files]
        selection = load_arrays(self.inputs.locations_file, "locations")
        tests: dict[MapKey, list[Flipped]] = {}
        index, count = self.inputs.chunk_index, self.inputs.n_chunks
        if not 0 <= index < count:
            raise InputError(f"There is no chunk {index} of {count}. chunk_index counts from 0.")
        for test in (test for chunk in chunks for test in chunk["tests"][index::count]):
            flipped = Flipped(**test["flipped"] | {"test": Flippable(**test["flipped"]["test"])})
            tests.setdefault(MapKey(**test["key"]), []).append(flipped)
        options = InferenceOptions(**chunks[0]["options"])
        signs = draw_signs(len(self._origin["subjects"]), options.sign_flips, chunks[0]["seed"])
        geometry, landmarks = (
            geometry_from_dict(selection["geometry"]),
            Landmarks.from_selection(selection),
        )
        neighbourhood = geometry.neighbourhood(selection["locations"], landmarks.mesh)
        maps = family_wise_maps(tests, signs, neighbourhood, options)
        names = ("sign_flips", "alternative", "shapes", "cluster_p", "tfce")
        used = {name: getattr(options, name) for name in names}
        origin = self._origin | {"chunk": [index, count]}
        return {"maps_file": save_chunk(folder, "family_wise", maps, origin, **used)}
