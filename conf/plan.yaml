# bipclust plan --config conf/plan.yaml
#
# Without time, and with seed, effort and max_ratio as in design.yaml, design finds these clusters.

edges: orders.csv
holdout: later.csv       # a later period's log; without one the leak flatters the clusters
unit: unit
item: item

outcomes: outcomes.csv   # past outcomes, over a period as long as the experiment will be
metric: revenue          # the one metric that decides the experiment
covariate: [revenue_before]   # measured earlier still, for CUPED
missing: zero            # a unit with no row spent nothing; or drop, or error

clusters: [10, 20, 50]   # unit-level randomization is always compared too
spillover:               # how far an outcome would move if all other units were treated
treated_share: 0.5
alpha: 0.05
power: 0.8

out: out/plan
