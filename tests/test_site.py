"""The site's API pages are complete. `.ci/run` builds the site itself."""

import re
from pathlib import Path

import bipclust_spark


def test_every_public_name_is_on_one_api_page():
    pages = (Path(__file__).parents[1] / "docs/api").glob("*.md")
    text = "\n".join(page.read_text() for page in pages)
    documented = re.findall(r"^::: bipclust_spark\.(\w+)$", text, re.MULTILINE)
    assert sorted(documented) == sorted({*bipclust_spark.__all__, "steps"})
