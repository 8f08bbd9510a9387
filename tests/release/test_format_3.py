"""Fits saved in format 3 open, and answer as they did."""

import pytest
from release.format3 import make
from release.test_format_2 import assert_answers_as_it_did, assert_unchanged


def test_no_saved_file_has_changed():
    assert_unchanged(make.FOLDER)


@pytest.mark.slow
@pytest.mark.parametrize("kind", make.KINDS)
def test_a_saved_fit_answers_each_request_as_it_did(kind):
    assert_answers_as_it_did(make, kind)
