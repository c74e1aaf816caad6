"""Rules for all interfaces, and for the flags and traits that are made from options."""

from dataclasses import fields

import pytest
from nipype.interfaces.base import File, isdefined

from hhrf_nipype import ImageOptions, InferenceOptions, InputOptions, ModelOptions, interfaces
from hhrf_nipype.cli.parser import options_from, parse
from hhrf_nipype.interfaces.sources import COLLECTED
from hhrf_nipype.options import flag, option_fields

STEPS = [getattr(interfaces, name) for name in interfaces.__all__]
OPTIONS = [InputOptions, ImageOptions, ModelOptions, InferenceOptions]
OURS = {"desc", "mandatory", "usedefault", "nohash", "hash_files", "xor"}
SET_BY_TRAITS = {"type", "array", "copy", "extensions", "instance_handler"}


@pytest.mark.parametrize("step", STEPS)
def test_traits_are_described_and_spelt_right(step):
    assert step.__doc__
    for spec in (step.input_spec(), step.output_spec()):
        for name, trait in spec.items():
            assert trait.desc, name
            for part in (trait, *trait.inner_traits):
                assert vars(part).keys() <= OURS | SET_BY_TRAITS, name
                assert not isinstance(part.trait_type, File) or part.trait_type.exists, name
            assert set(trait.xor or ()) <= set(spec.copyable_trait_names())


@pytest.mark.parametrize("step", STEPS)
def test_the_version_is_hashed_and_the_threads_are_not(step):
    def hashed(**inputs):
        return step(**inputs).inputs.get_hashval()[1]

    assert hashed() == hashed(num_threads=4) != hashed(code_version="another")


@pytest.mark.parametrize("options", OPTIONS)
def test_every_option_is_a_trait_with_its_default(options):
    steps = [step for step in STEPS if step is not interfaces.CollectRuns]
    for name, option in option_fields(options).items():
        values = [getattr(step().inputs, name) for step in steps if step.input_spec().trait(name)]
        assert option.default in [value if isdefined(value) else None for value in values], name


def test_every_input_of_collect_runs_reaches_the_inputnode():
    names = set(interfaces.CollectRuns.input_spec().copyable_trait_names())
    assert names - set(COLLECTED) == {"task", "code_version", "num_threads"}


@pytest.mark.parametrize("options", OPTIONS)
def test_every_option_is_a_flag(options):
    chosen = {"n_basis": 12, "window": 24.0, "high_pass": 90.0, "fdr": 0.1, "cluster_p": 0.1}
    chosen["censor_volumes"] = [2, -1]
    words, expected = ["b", "o", "group", "--derivatives", "d"], {}
    words += [] if options is InputOptions else ["--task", "t"]
    for name, option in option_fields(options).items():
        if name == "group_model":  # It excludes its two short forms; see tests/cli.
            expected[name] = None
            continue
        usual = {bool: True, int: 4, float: 1.0, str: name, list: [f"{name}1", f"{name}2"]}
        value = option.choices[-1] if option.choices else chosen.get(name, usual[option.kind])
        expected[name] = value
        words += [flag(name), *map(str, {bool: [], list: value}.get(option.kind, [value]))]
    assert vars(options_from(parse(words), options)) == expected
    assert list(expected) == [field.name for field in fields(options)]
