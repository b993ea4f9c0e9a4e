import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from argomle.cluster.schedule import replay


def test_the_task_with_the_highest_estimate_goes_first():
    assert replay([1, 1, 2], 2) == 2
    assert replay([1, 1, 2], 2, estimates=[3, 2, 1]) == 3


@settings(deadline=None, database=None)
@given(st.lists(st.integers(0, 1000)), st.integers(1, 40))
def test_the_end_lies_within_one_task_of_an_even_share(costs, ranks):
    share, longest = sum(costs) / ranks, max(costs, default=0)
    assert max(share, longest) <= replay(costs, ranks) <= share + longest


def test_no_ranks_is_an_error():
    with pytest.raises(ValueError, match="at least 1"):
        replay([1], 0)
