"""The names in a design's folder. They stand apart so that a reader without Spark can use them."""

DESIGN = "design.json"
ASSIGNMENT = "assignment"
LEAKS = "leaks"
PLACEMENT = "placement"
