# bipclust score --config conf/score.yaml
#
# Prints the measures of design.json for any clustering, such as regions or another tool's.

edges: orders.csv
unit: unit
item: item
holdout:                 # a later period's log; units that are new in it are left out and counted

assignment: out/design   # a design's folder, or a table of unit and cluster, numbered or named
