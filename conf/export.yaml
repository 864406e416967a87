# bipclust export --config conf/export.yaml
#
# Writes each unit's cluster for the profile store, the newcomers' rule, and a flag's rules.

assignment: out/design
format: flagd           # flagd, growthbook, or csv for the tables alone
control:                # the arm of a unit that no rule matches; empty means control

out: out/export
