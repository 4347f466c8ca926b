"""Long cycled runs against the scores in DAPPER's benchmark files."""

import pytest

from pyda.experiments._papers.scores import SCORES


@pytest.mark.slow
@pytest.mark.parametrize("score", SCORES, ids=lambda s: f"{type(s.method).__name__}, {s.setup}")
def test_the_published_score_holds_to_a_tenth(score):
    assert score.measure() == pytest.approx(score.published, rel=0.1)
