import re
import subprocess
import sys
from dataclasses import dataclass

import matplotlib
import pytest

from bipclust_spark.report import formats
from bipclust_spark.report.document import (
    Displayed,
    Figure,
    Plot,
    Report,
    Section,
    Table,
)


def report_about(name):
    def draw(axes):
        axes.plot([1, 10, 1000], [1, 2, 3], "o-")
        axes.set_ylabel(name)

    blocks = [Plot(name, draw), Table([name, "Effect"], [[name, "1.5"]], caption=name)]
    return Report(name, name, [name], [Figure(name, "4", name)], [Section(name, name, blocks)])


def test_users_text_is_neither_markup_nor_mathtext():
    page = report_about(r"<b>x</b> $\nonsense{$ {{ 1 }} 売上").page()
    escaped = r"&lt;b&gt;x&lt;/b&gt; $\nonsense{$ {{ 1 }} 売上"
    assert "<b>" not in page
    assert f"{escaped}</text>" in page
    assert f"<td>{escaped}</td>" in page


def test_a_page_is_the_same_whatever_the_hosts_plot_settings_and_leaves_them_alone():
    page = report_about("spend").page()
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True, "lines.linewidth": 9}):
        assert report_about("spend").page() == page
        assert matplotlib.rcParams["font.size"] == 30
        assert matplotlib.rcParams["svg.hashsalt"] is None


def test_a_page_refers_to_nothing_outside_itself():
    page = report_about("spend").page()
    assert not re.search(r'https?:|<script|<link|src=|href="[^#]|url\([^#]', page)


def test_terminal_text_aligns_tables_and_spells_out_control_characters():
    table = Table(["Metric", "Effect"], [["売上", "1.5"], ["a\tb", "-20.25"]])
    sections = [
        Section("Effects", "", [table]),
        Section("Settings", "Long.", brief=False),
    ]
    assert Report("Title", "It works.", ["Mind."], [], sections).text().splitlines() == [
        *[
            "Title",
            "=====",
            "",
            "It works.",
            "",
            "Warning: Mind.",
            "",
            "Effects",
            "-------",
            "",
        ],
        "  Metric  Effect",
        "  売上       1.5",
        r"  a\tb    -20.25",
    ]


def test_a_result_prints_as_text_and_displays_as_part_of_a_notebook():
    @dataclass(repr=False)
    class Result(Displayed):
        def report(self):
            return Report("Title", "It works.")

    assert str(Result()) == repr(Result()) == "Title\n=====\n\nIt works."
    assert Result()._repr_html_().startswith('<article class="bipclust">')


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (formats.number(1234567.8), "1,234,568"),
        (formats.number(-0.0123456), "-0.0123"),
        (formats.number(1.5e-9), "1.5e-09"),
        (formats.number(0.0), "0"),
        (formats.number(None), "n/a"),
        (formats.percent(-1e-9), "0.0%"),
        (formats.interval(-2.085, 10.086), "-2.08 to 10.1"),
        (formats.interval(1.00012, 1.00034), "1.00012 to 1.00034"),
        (formats.interval(0.0, 0.0), "0 to 0"),
        (formats.p_value(1e-12), "<0.001"),
    ],
)
def test_numbers_read_plainly(written, expected):
    assert written == expected


@pytest.mark.slow
def test_describing_a_report_imports_no_plotting_library():
    check = "import sys, bipclust_spark.report.design; assert 'matplotlib' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
