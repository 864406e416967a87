"""Files that people, desktops and export jobs leave beside the data."""

from __future__ import annotations

import re

_NEVER_DATA = re.compile(
    r"""(?ix)
    (readme|(md5|sha\d+)sums?) (\.\w+)?
    | thumbs\.db | desktop\.ini | icon\r | ~\$.* | .*_\$folder\$
    | .*\.(md|rst|pdf|docx?|png|jpe?g|svg|ipynb|py|r|sh|sql|ddl|ya?ml|toml|avsc|xsd)
    | .*\.(crc|md5|sha\d+|checksum|sig|metadata)
    """
)
_MAYBE_DATA = re.compile(
    r"""(?ix)
    .*(manifest|schema|metadata|checksum|dictionary|codebook|datapackage|export_info).*
    | (licen[cs]e|notice|success) (\.\w+)?
    | .*\.(log|done|ok|ctl|trg)
    """
)


def is_side_file(path: str) -> bool:
    """Whether the name of a file, or of its folder, shows that it holds no rows."""
    *folders, name = path.split("/")
    return "__MACOSX" in folders or _NEVER_DATA.fullmatch(name) is not None


def may_be_side_file(name: str) -> bool:
    """Whether a file of this name is passed over if it lacks the wanted columns."""
    return _MAYBE_DATA.fullmatch(name) is not None
