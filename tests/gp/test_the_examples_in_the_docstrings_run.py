import doctest

import pytest

from argomle import gp


@pytest.mark.parametrize("name", gp.__all__)
def test_a_public_name_has_an_example_that_needs_nothing_else(name):
    results = [doctest.DocTestRunner().run(test) for test in doctest.DocTestFinder().find(getattr(gp, name), globs={})]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
