"""Large files go to Spark's parallel parser, once a pass has shown that it reads them right.

That parser splits a file at any line end, pads short rows and replaces bytes that are not UTF-8,
all silently. So every line must first match the pattern of one whole, regular row.
"""

from __future__ import annotations

from pyspark.sql import Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bipclust_spark.io.csv.cells import Group, TextCells, number_shapes
from bipclust_spark.io.folders.files import DataFile
from bipclust_spark.io.readers.scan import is_hidden, scan
from bipclust_spark.io.text.decoding import MAX_LINE_LENGTH
from bipclust_spark.io.text.layout import MAX_COLUMNS, Layout
from bipclust_spark.io.text.marks import point_is_usual
from bipclust_spark.io.text.rows import ROW_COUNT

_HADOOP_LINE_LIMIT = "mapreduce.input.linerecordreader.line.maxlength"


def read_clean(spark: SparkSession, group: Group) -> TextCells | None:
    """The cells, unless some line needs the careful reader."""
    layout = group.reading.layout
    if layout.encoding != "utf-8" or layout.skipped:
        return None
    if not all(_spark_opens(file, layout) for file in group.files):
        return None
    survey = _survey(spark, group)
    if survey["irregular"] or survey["headers"] != len(group.files) or _lost_a_line(survey, group):
        return None
    options: dict[str, str | int | bool] = {
        # While it skips an unwanted cell, the parser misreads "" and shifts the later cells.
        "columnPruning": False,
        "sep": layout.delimiter,
        "header": True,
        "escape": '"',
        "maxColumns": 2 * MAX_COLUMNS,
    }
    stored = {f"column {at}": T.StringType() for at in range(len(layout.names))}
    names = [*stored, *group.reading.keys]
    wanted = [names[at] for at in group.reading.positions]
    cells = scan(spark, group.files, "csv", stored, wanted, options)
    is_plain = not survey["punctuated"] and not group.reading.keys
    return TextCells(cells, () if is_plain else number_shapes(cells, group))


def _spark_opens(file: DataFile, layout: Layout) -> bool:
    """Spark passes over hidden names, and goes by the suffix to unpack a file."""
    return not is_hidden(file) and file.location.name.endswith(".gz") == layout.compressed


def _survey(spark: SparkSession, group: Group) -> Row:
    layout = group.reading.layout
    reader = spark.read
    if not layout.compressed:
        reader = reader.option(_HADOOP_LINE_LIMIT, MAX_LINE_LENGTH)
    line = F.col("value")
    kind = (
        F.when(line == layout.header, "headers")
        .when(F.octet_length(line) > MAX_LINE_LENGTH, "irregular")
        .when((line == "") | line.rlike(_row_pattern(group, plain_numbers=True)), "plain")
        .when(line.rlike(_row_pattern(group, plain_numbers=False)), "punctuated")
        .otherwise("irregular")
    )
    lines = reader.text([file.location.pattern for file in group.files])
    kinds = lines.select(kind.alias("kind"), F.octet_length(line).alias("size"))
    counts = (
        F.count_if(F.col("kind") == k).alias(k) for k in ("headers", "punctuated", "irregular")
    )
    return kinds.agg(*counts, F.count("*").alias("lines"), F.sum("size").alias("size")).collect()[0]


def _lost_a_line(survey: Row, group: Group) -> bool:
    """Whether Hadoop skipped an overlong line, which shows as bytes that no line accounts for."""
    layout = group.reading.layout
    read = survey["size"] + survey["lines"] * len(layout.line_end)
    missing = sum(file.size for file in group.files) - read
    return not layout.compressed and abs(missing) > MAX_LINE_LENGTH / 2


def _row_pattern(group: Group, *, plain_numbers: bool) -> str:
    """A row with all its cells on one line, not all blank, and valid text in the wanted ones."""
    layout = group.reading.layout
    gap = rf"\x{{{ord(layout.delimiter):x}}}"

    def cell(banned: str) -> str:
        return rf'(?:"(?:[^"{banned}]++|"")*+"|(?! *+")[^{gap}{banned}]*+)'

    unwanted = cell(r"\x00")
    wanted = dict.fromkeys(group.reading.positions, cell(r"\x00\x1a\ufeff\ufffd"))
    if plain_numbers:
        point = r"(?:\.[0-9]*+)?+" if point_is_usual(layout.delimiter) else ""
        number = f"-?+[0-9]*+{point}(?:[eE][-+]?+[0-9]++)?+"
        wanted |= {group.reading.positions[at]: number for at in group.numbers}
    pattern, done = "", 0
    for at in sorted(at for at in wanted if at < len(layout.names)):
        pattern += f"{gap * (done > 0)}(?:{unwanted}{gap}){{{at - done}}}+{wanted[at]}"
        done = at + 1
    rest = f"(?:{gap}{unwanted}){{{len(layout.names) - done}}}+{gap}{{0,9999}}+"
    # Blank rows, and an SQL client's dashes and row count, are for the careful reader to skip.
    no_data = rf'(?:[-+{gap}"\s\h]*+|(?:{ROW_COUNT})[{gap}\s]*+)\z'
    return rf"\A(?!{no_data}){pattern}{rest}\z"
