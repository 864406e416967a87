"""MkDocs hooks that let the same Markdown serve both the repository and the site."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

LINK = re.compile(r"\[([^\]]+)\]\((\.\./[^)]*)\)")


def on_files(files, config):
    """Make the README the home page."""
    readme = Path(config.config_file_path).with_name("README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, page, **_):
    """Turn a link to a file of the repository outside `docs/` into its text: the site lacks it."""

    def rewrite(link):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(page.file.src_uri), link[2]))
        return link[1] if target.startswith("..") else link[0]

    return LINK.sub(rewrite, markdown)
