"""Programs written against a release keep working, and keep their numbers."""

import inspect
import json
from functools import partialmethod

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nonsep as ns
from nonsep.models.mte import effects
from nonsep.stages.score_tests import AddedTerm
from tests.helpers import ignore_cautions
from tests.release import cases, program, surface
from tests.release.answers import read
from tests.release.cases.members import PLOTS, PROSE
from tests.release.record import HERE

pytestmark = ignore_cautions
VERSIONS = ["0.1.0", "0.2.0"]
NUMBERS = {version: json.loads((HERE / f"numbers-{version}.json").read_text()) for version in VERSIONS}
ANSWERS = json.loads((HERE / "answers-0.2.0.json").read_text())
SURFACES = {version: json.loads((HERE / f"surface-{version}.json").read_text()) for version in VERSIONS}
for arguments in SURFACES["0.1.0"].values():  # `interval` sets the default, and `bias_robust=True` asks for that of 0.1
    for argument in arguments or ():
        if argument[0] == "bias_robust":
            argument[2] = "None"
        if argument[0] == "n_jobs":  # which is one, unless joblib has been told otherwise
            argument[2] = "None"
for released in SURFACES.values():  # `digits` follows the standard error, and `digits=3` asks for three decimals
    next(argument for argument in released["summary_col"] if argument[0] == "digits")[2] = "None"


@pytest.fixture(autouse=True)
def without_corrections(monkeypatch):
    """Restore the checks' unweighted test of an added spline, and the row 2SLS that `iv()` now calls "IV (sample)"."""

    def released_pvalue(added, cov, n_clusters):
        return added.pvalue(cov, np.tri(added.term.width), n_clusters)

    monkeypatch.setattr(AddedTerm, "specification_pvalue", released_pvalue)
    monkeypatch.setattr(effects, "formula_2sls", lambda fit: effects.linear_estimates(fit).rows([effects.SAMPLE_IV]))


@pytest.mark.parametrize("version", VERSIONS)
def test_released_names_and_arguments_remain(version):
    today = surface.surface()
    assert SURFACES[version].keys() <= today.keys()
    for name, released in SURFACES[version].items():
        if released is not None:
            positional = [argument for argument in released if argument[1] != "KEYWORD_ONLY"]
            assert today[name][: len(positional)] == positional, name
            assert all(argument in today[name] for argument in released), name
            assert all(argument in released for argument in today[name] if is_required(argument)), name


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
    keep_plain_spline(name, monkeypatch)
    assert_numbers_hold(name, program.CASES[name](), "0.1.0")


@pytest.mark.parametrize("name", program.CASES)
def test_the_numbers_of_0_2_hold(name, monkeypatch):
    keep_plain_spline(name, monkeypatch)
    answers = program.CASES[name]()
    assert_numbers_hold(name, answers, "0.2.0")
    assert_answers_hold(name, answers)


@pytest.mark.parametrize("name", cases.CASES)
def test_the_answers_of_0_2_hold(name):
    assert_answers_hold(name, cases.CASES[name]())


def test_every_released_member_that_gives_numbers_has_some_on_record():
    """If a member does not apply to the object in the surface, some case must give numbers under its name."""
    with_numbers = {key.split(": ", 1)[1] for key, answer in ANSWERS.items() if answer["numbers"]}
    names = {"cov_type", "distribution", "endog_names", "exog_names", "formula", "index", "model"}
    members, unrecorded = surface.members(), []
    for name in SURFACES["0.2.0"]:
        member = name.rsplit(".", 1)[-1]
        if member in PLOTS | PROSE or inspect.isclass(members[name]) or name == "datasets":
            continue
        is_recorded = {name, member, f"{name}().data"} & with_numbers
        if not (is_recorded or (member in names and f"Members: {name}" in ANSWERS)):
            unrecorded.append(name)
    assert not unrecorded


def keep_plain_spline(name, monkeypatch):
    """In the one case whose data ask for the MTE's tails, use the option that the manual's upgrade note gives."""
    if name == "MTE, liv, logit, weighted and clustered":
        monkeypatch.setattr(ns.MTE, "fit", partialmethod(ns.MTE.fit, tails=False))


def is_required(argument):
    _, kind, default = argument
    return default == "required" and kind != "VAR_KEYWORD"


def of_case(name, record):
    prefix = f"{name}: "
    return {key.removeprefix(prefix): entry for key, entry in record.items() if key.startswith(prefix)}


def assert_numbers_hold(name, answers, version):
    released = of_case(name, NUMBERS[version])
    assert answers.keys() == released.keys()
    for label, values in released.items():
        assert_allclose(program.numbers(answers[label]), values, rtol=1e-7, atol=1e-7, err_msg=label)


def assert_answers_hold(name, answers):
    """Objects may gain members, so there may be more answers than were released."""
    released = of_case(name, ANSWERS)
    assert released
    assert released.keys() <= answers.keys()
    for label, expected in released.items():
        today = read(answers[label])
        numbers, recorded = today["numbers"], expected["numbers"]
        if name == "Members" and label.startswith("SampleSelection") and label.endswith("check"):
            # The remedy k=12 enlarges the choice equation's spline too, as it does for a user who types it. So the
            # move differs, and only the four checks' verdicts, statistics and p-values are compared.
            assert today["keys"][:6] == expected["keys"][:6], label
            numbers, recorded = numbers[:8], recorded[:8]
        else:
            assert today["keys"] == expected["keys"], label
        if name.startswith("Bounds") and label == "bounds":
            # The intervals' ends come after the bounds. They move by up to 4e-6 between versions of SciPy's linear
            # programming solver, and release 0.2.0 moves with them.
            n_bounds = len(recorded) // 2
            assert_allclose(numbers[n_bounds:], recorded[n_bounds:], rtol=0, atol=1e-5, err_msg="intervals")
            numbers, recorded = numbers[:n_bounds], recorded[:n_bounds]
        assert_allclose(numbers, recorded, rtol=1e-7, atol=1e-7, err_msg=label)
