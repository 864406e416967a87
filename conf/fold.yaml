# bipclust fold --config conf/fold.yaml
#
# An item with d units adds d × d pairs to the fold, so a few best-sellers decide its size.

edges: orders.csv
unit: unit
item: item

hub_cap:                # leave out items with more units than this; empty keeps the fold exact
top:                    # keep this many neighbours a unit, the heaviest; empty keeps all
max_pairs: 1000000000   # refuse, before any join, to make more pairs than this

out: out/fold
