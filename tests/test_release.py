"""Programs written against a release keep working, and keep their numbers."""

import json
from functools import partialmethod

import pytest
from numpy.testing import assert_allclose

import nonsep as ns
from tests.helpers import ignore_cautions
from tests.release import program, surface
from tests.release.record import HERE

pytestmark = ignore_cautions
VERSIONS = ["0.1.0", "0.2.0"]
NUMBERS = {version: json.loads((HERE / f"numbers-{version}.json").read_text()) for version in VERSIONS}
SURFACES = {version: json.loads((HERE / f"surface-{version}.json").read_text()) for version in VERSIONS}
for arguments in SURFACES["0.1.0"].values():  # `interval` sets the default, and `bias_robust=True` asks for that of 0.1
    for argument in arguments or ():
        if argument[0] == "bias_robust":
            argument[2] = "None"
        if argument[0] == "n_jobs":  # which is one, unless joblib has been told otherwise
            argument[2] = "None"


@pytest.mark.parametrize("version", VERSIONS)
def test_released_names_and_arguments_remain(version):
    today = surface.surface()
    assert SURFACES[version].keys() <= today.keys()
    for name, released in SURFACES[version].items():
        if released is not None:
            positional = [argument for argument in released if argument[1] != "KEYWORD_ONLY"]
            assert today[name][: len(positional)] == positional, name
            assert all(argument in today[name] for argument in released), name
            assert all(argument in released for argument in today[name] if argument[2] == "required"), name


@pytest.mark.parametrize("name", program.CASES)
def test_the_numbers_of_0_1_hold(name, monkeypatch):
    """With the options that the manual's upgrade note gives: `bias_robust`, in the program, and those set here."""
    for model in (ns.GAM, ns.ControlFunction, ns.MTE):
        monkeypatch.setattr(model, "fit", partialmethod(model.fit, smoothing="rows"))
    for model in (ns.MTE, ns.ExtendedRoy):
        if "klein-spady" in name or "mixture" in name:
            monkeypatch.setattr(model, "fit", partialmethod(model.fit, cov_kwds={"overfitting": False}))
    bounds = partialmethod(ns.ExtendedRoy.discrete_bounds, interval="percentile")
    monkeypatch.setattr(ns.ExtendedRoy, "discrete_bounds", bounds)
    assert_numbers_hold(name, "0.1.0")


@pytest.mark.parametrize("name", program.CASES)
def test_the_numbers_of_0_2_hold(name):
    assert_numbers_hold(name, "0.2.0")


def assert_numbers_hold(name, version):
    own = f"{name}: "
    released = {key.removeprefix(own): values for key, values in NUMBERS[version].items() if key.startswith(own)}
    today = program.run(name)
    assert today.keys() == released.keys()
    for label, values in released.items():
        assert_allclose(today[label], values, rtol=1e-7, atol=1e-7, err_msg=label)
