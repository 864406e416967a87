import pytest

from bipclust_spark import reproduce


@pytest.mark.slow
def test_a_browser_shows_every_table_and_figure_of_the_paper(in_chromium):
    seen = in_chromium(reproduce(quick=True, effort="fast").report().page())
    assert seen["faults"] == []
    assert seen["plots"] == 12
    for heading in ("Block model", "Pure exposure", "Power law", "Vacation rentals", "against IPS"):
        assert heading in seen["text"]
