"""Checks are printed under plain names, while `to_frame()` keeps the keys that programs use."""

import pytest

from nonsep.models.base import diagnostics as shared_checks
from nonsep.models.base.check_names import PRINTED_CHECK_NAMES, printed_check_name
from tests.helpers import TEMPLATES, every_model, fitted, frame, ignore_cautions

pytestmark = ignore_cautions


@pytest.fixture(scope="module")
def results():
    return {name: fitted(name, frame()) for name in TEMPLATES}


def check_keys(result):
    """Return the keys of all of a model's checks, including those that do not apply to this fit."""
    return set(result._diagnostics.checks(result._fit))


def test_every_check_has_a_printed_name_of_its_own(results):
    assert set().union(*map(check_keys, results.values())) == set(PRINTED_CHECK_NAMES)
    assert len(set(PRINTED_CHECK_NAMES.values())) == len(PRINTED_CHECK_NAMES)


@every_model
def test_the_table_prints_the_names_and_its_frame_keeps_the_keys(results, name):
    table = results[name].check()
    keys, text = table.to_frame().index, table.as_text()
    assert len(keys) and set(keys) <= check_keys(results[name])
    assert keys.name == "assumption"
    for key in keys:
        assert PRINTED_CHECK_NAMES[key] in text
        assert key == PRINTED_CHECK_NAMES[key] or key not in text


def test_a_note_uses_the_printed_name(monkeypatch):
    monkeypatch.setattr(shared_checks, shared_checks.check_many_instruments.__name__, lambda *_: 1 / 0)
    result = fitted("IV", frame())
    assert "The check 'Many-instrument bias is small' could not be computed" in " ".join(result.notes)
    assert result.check().to_frame().loc["They are few for their strength", "verdict"] == "not computed"


def test_a_check_from_outside_the_package_is_printed_under_its_key():
    assert printed_check_name("My assumption holds") == "My assumption holds"
