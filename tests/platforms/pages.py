"""The commands of the pages in docs/platforms.

    python pages.py PAGE HEADING

prints the code under that heading. A notebook's `%pip` is the shell's `pip`, and its
`%restart_python` needs no counterpart.
"""

import re
import sys
from pathlib import Path

PAGES = Path(__file__).parents[2] / "docs" / "platforms"
BLOCK = re.compile(r"^```(?:sh|py|ipython)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def sections(page):
    """The code of a page, by the heading that it stands under."""
    _, *parts = re.split(r"^## (.*)\n", (PAGES / f"{page}.md").read_text(), flags=re.MULTILINE)
    code = ("".join(BLOCK.findall(text)) for text in parts[1::2])
    return {heading: text for heading, text in zip(parts[::2], code, strict=True) if text}


def code_under(page, heading):
    return sections(page)[heading].replace("%pip ", "pip ").replace("%restart_python\n", "")


if __name__ == "__main__":
    print(code_under(*sys.argv[1:]))
