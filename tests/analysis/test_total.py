"""The estimator `total` in memory, against enumeration and outcomes with a known effect."""

import numpy as np
import pytest

from bipclust_spark.analysis.estimators.total import TotalFit
from bipclust_spark.analysis.events.assumption import check_views
from bipclust_spark.analysis.events.cells import OUTSIDE, CellSums, ViewCells, tally
from bipclust_spark.analysis.events.draw import Draw
from bipclust_spark.analysis.events.summary import exposure_plot, foreign_share
from bipclust_spark.analysis.events.sums import Views
from bipclust_spark.analysis.trial import NotEstimable
from bipclust_spark.randomization.law import Randomization

UNITS, ITEMS = 1200, 500
RNG = np.random.default_rng(0)
UNIT = np.repeat(np.arange(UNITS), np.ceil(RNG.lognormal(1.3, 1, UNITS)).astype(int))
ITEM = (ITEMS * RNG.random(len(UNIT)) ** 2).astype(int)
NOISE = RNG.normal(0, 1, len(UNIT))


def draw_of(arms, strata=None):
    return Draw.of(Randomization.of(arms, strata), 0)


def share(flags, item=ITEM):
    """For each view, the share of its item's views that are flagged."""
    return (np.bincount(item, flags) / np.bincount(item).clip(1))[item]


def linear(arm_of_unit, direct=(0, 2, 5), slope=(0, -1, 3)):
    arm = arm_of_unit[UNIT]
    return 10 + sum(direct[a] * (arm == a) + slope[a] * share(arm == a) for a in (1, 2))


def fit(clusters, arms, outcomes, strata=None, covariates=()):
    sums = Views(UNIT, ITEM, clusters).sums(draw_of(arms, strata), outcomes, covariates)
    return TotalFit(sums, range(len(outcomes)))


@pytest.mark.parametrize(
    ("arms", "strata"),
    [
        ([0, 0, 0, 0, 1, 1], None),
        ([0, 0, 1, 1, 2, 2], None),
        ([0, 1, 0, 1, 0, 0, 1], [0, 0, 1, 1, 2, 2, 2]),
    ],
)
def test_the_exposure_is_recentred_as_enumerating_the_draws_says(arms, strata):
    law, unit, item = Randomization.of(arms, strata), UNIT[:300], ITEM[:300] % 40
    clusters = np.arange(unit.max() + 1) % (len(arms) + 1) - 1  # The first are outside.
    cluster, inside = clusters[unit], clusters[unit] != OUTSIDE
    every = np.vstack(list(law.assignments(0, most_enumerated=1000, draws=0)))
    x = np.array([share((drawn[cluster] == 1) & inside, item) for drawn in every])
    same_arm = every[:, cluster] == law.arms[cluster]
    r = share((law.arms[cluster] == 1) & inside, item) - (x * same_arm).sum(0) / same_arm.sum(0)

    draw, views = draw_of(arms, strata), np.bincount(unit)
    cells = Views(unit, item, clusters).sums(draw, [NOISE[:300]]).cells
    weight = 1 / (1 + views / (2 * views[clusters != OUTSIDE].mean()))[unit] * inside
    assert cells.weighted[:, :, 1].sum(axis=1)[draw.batch] == pytest.approx(
        np.bincount(cluster[inside], (weight * r)[inside])
    )
    # The pulls split Σ r² by the cluster whose arm moved it.
    weight, column = inside / (1 + np.bincount(item)[item] / 16), 1 + draw.treatments
    assert draw.centred[:, 0] @ cells.pull[:, :, column].sum(axis=1) == pytest.approx(weight @ r**2)


@pytest.mark.parametrize(
    ("count", "arms", "stratum_size"),
    [(UNITS, [0, 1], None), (UNITS, [0, 0, 0, 1], None), (30, [0, 1, 2], None), (30, [0, 1], 2)],
)
def test_linear_outcomes_give_their_total_effect_with_outsiders_left_untreated(
    count, arms, stratum_size
):
    clusters = np.where(np.arange(UNITS + 300) % 7, np.arange(UNITS + 300) % count, OUTSIDE)
    clusters[UNITS:] = np.arange(300) * 7 % count  # These have no view.
    arms, inside = np.resize(arms, count), clusters != OUTSIDE
    strata = stratum_size and np.arange(count) // stratum_size
    model = fit(clusters, arms, [linear(arms[clusters] * inside)], strata)
    for arm in range(1, arms.max() + 1):
        treated, control = (linear(a * inside)[inside[UNIT]].sum() / inside.sum() for a in (arm, 0))
        found = model.comparison(arm)
        assert found.estimate.value == pytest.approx(treated - control, rel=0.05)
        assert found.estimate.value == pytest.approx(found.direct.value + found.interference.value)
        assert found.baseline == pytest.approx(control, rel=0.01)
        assert found.lift.value == pytest.approx(found.estimate.value / found.baseline)


def test_a_ratio_is_that_of_the_two_totals_at_launch():
    arms = np.arange(UNITS) % 2

    def outcomes(arms):
        return [linear(arms), linear(arms, direct=(0, 1, 0), slope=(0, 2, 0))]

    treated, control = (np.divide(*np.sum(outcomes(np.full(UNITS, a)), axis=1)) for a in (1, 0))
    found = fit(np.arange(UNITS), arms, outcomes(arms)).comparison(1)
    assert found.estimate.value == pytest.approx(treated - control, rel=0.01)
    assert found.baseline == pytest.approx(control, rel=0.002)


@pytest.mark.parametrize(("count", "stratum_size"), [(UNITS, None), (24, None), (24, 2), (24, 4)])
def test_the_error_is_the_spread_over_draws(count, stratum_size):
    rng, clusters = np.random.default_rng(1), np.arange(UNITS) % count
    views, size = Views(UNIT, ITEM, clusters), stratum_size or count
    noise, rows = NOISE + rng.normal(0, 0.5, ITEMS)[ITEM], []
    for _ in range(120):
        arms = rng.permuted(np.resize([0, 1], (count // size, size)), axis=1).ravel()
        model = TotalFit(views.sums(draw_of(arms, np.arange(count) // size), [noise]), [0])
        planned = np.nan if stratum_size else model.null_std_error()
        rows.append((*model.comparison(1).estimate[:2], planned))
    values, errors, planned = np.transpose(rows)
    assert abs(values.mean()) < 0.3 * values.std()
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.22)
    assert stratum_size or planned.mean() == pytest.approx(values.std(), rel=0.2)


def test_a_direct_effect_that_goes_with_the_own_share_is_not_taken_for_spillover():
    clusters, arms = np.arange(UNITS) % 20, np.arange(20) % 2
    y = 5 * arms[clusters][UNIT] / np.bincount(ITEM)[ITEM] + 0.1 * NOISE
    found = fit(clusters, arms, [y]).comparison(1)
    assert abs(found.interference.value) < 2.5 * found.interference.std_error


def test_slopes_that_clearly_differ_with_the_size_of_an_item_are_not_pooled():
    arms, slope = np.arange(UNITS) % 2, 1.0 * (np.bincount(ITEM)[ITEM] > 16)
    y = slope * share(arms[UNIT]) + 0.01 * NOISE
    found = fit(np.arange(UNITS), arms, [y]).comparison(1)
    assert found.estimate.value == pytest.approx(slope.sum() / UNITS, rel=0.05)


def test_an_effect_on_busy_units_alone_counts_in_full():
    arms, is_busy = np.arange(UNITS) % 2, np.bincount(UNIT)[UNIT] > 15
    y = arms[UNIT] * is_busy + 0.1 * NOISE
    found = fit(np.arange(UNITS), arms, [y]).comparison(1).direct
    assert found.value == pytest.approx(
        is_busy[arms[UNIT] == 1].mean() * len(UNIT) / UNITS, rel=0.1
    )


def test_a_covariate_takes_out_what_it_predicts():
    arms, habit = np.arange(UNITS) % 2, np.random.default_rng(2).normal(0, 3, UNITS)
    y = linear(arms) + habit[UNIT] + 0.1 * NOISE
    plain, adjusted = (
        fit(np.arange(UNITS), arms, [y], covariates=given).comparison(1).direct
        for given in ([], [habit])
    )
    assert adjusted.std_error < plain.std_error / 2


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_the_unit_of_the_metric_does_not_matter(scale):
    clusters, arms = np.arange(UNITS) % 20, np.arange(20) % 2
    y = linear(arms[clusters]) + NOISE
    one, other = (fit(clusters, arms, [y * s]).comparison(1).estimate for s in (1, scale))
    assert (other.value / scale, other.std_error / scale, other.df) == pytest.approx(one[:3])


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_a_constant_outcome_has_no_effect_and_no_noise(value):
    model = fit(np.arange(UNITS) % 8, np.arange(8) % 2, [np.full(len(UNIT), value)])
    assert model.comparison(1).estimate[:2] == (0, 0)
    assert model.randomization_test(1, 0.05, 0) is None


def test_clusters_that_share_no_item_have_no_spillover():
    clusters = np.arange(UNITS) % 10
    views, arms = Views(UNIT, ITEM * 10 + clusters[UNIT], clusters), np.arange(10) % 2
    model = TotalFit(views.sums(draw_of(arms), [arms[clusters][UNIT] + NOISE]), [0])
    found = model.comparison(1)
    assert found.interference.value == foreign_share(model.sums) == 0
    assert found.estimate.value == pytest.approx(len(UNIT) / UNITS, rel=0.1)
    assert exposure_plot(model, 1) is None


def test_two_clusters_give_no_estimate():
    with pytest.raises(NotEstimable, match="does not vary"):
        fit(np.arange(UNITS) % 2, [0, 1], [NOISE])


def test_the_randomization_interval_is_near_the_t_interval_among_like_clusters():
    clusters, arms = np.arange(UNITS) % 40, np.arange(40) % 2
    model = fit(clusters, arms, [linear(arms[clusters]) + NOISE])
    estimate, test = model.comparison(1).estimate, model.randomization_test(1, 0.05, 0)
    assert test.interval == pytest.approx(estimate.interval(0.05), abs=estimate.std_error)
    assert test.p_value < 0.01


def test_the_points_of_the_plot_lie_on_the_line_of_linear_outcomes():
    arms = np.arange(UNITS) % 2
    plot = exposure_plot(fit(np.arange(UNITS), arms, [linear(arms)]), 1)
    assert plot["slope"] == pytest.approx(-1, abs=0.02)
    for side in ("treated", "control"):
        x, y = ([point[key] for point in plot[side]] for key in ("exposure", "outcome"))
        assert np.polyfit(x, y, 1)[0] == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize(
    ("change", "objection"), [(None, None), ("fewer", "how many"), ("other", "which items")]
)
def test_changed_views_are_objected_to(change, objection):
    rng, objections = np.random.default_rng(3), []
    for _ in range(20):
        arms = rng.permutation(UNITS) % 2
        hit = (arms[UNIT] == 0) & (rng.random(len(UNIT)) < 0.3)
        kept = ~hit if change == "fewer" else np.full(len(UNIT), True)
        item = np.where(hit & (change == "other"), ITEM // 5 * 5, ITEM)
        sums = Views(UNIT[kept], item[kept], np.arange(UNITS)).sums(draw_of(arms), [NOISE[kept]])
        objections.append(check_views(sums, 1).objection())
    assert (
        sum(each is None if not objection else objection in str(each) for each in objections) >= 19
    )


def test_batches_keep_to_one_arm_and_stratum():
    arms, strata = np.arange(30_000) % 100 == 0, np.arange(30_000) // 10_000
    draw = draw_of(arms.astype(int), strata)
    assert draw.batches < 600
    assert (draw.law.arms[draw.batch] == arms).all()
    assert (draw.law.strata[draw.batch] == strata).all()
    assert draw.chances == pytest.approx(np.tile([0.99, 0.01], (3, 1)))


def test_the_sums_of_any_split_of_the_items_add_up():
    """The second part holds only units outside the experiment, as a shard on Spark may."""
    item, cluster = np.array([3, 3, 3, 5, 5, 8]), np.array([OUTSIDE, 0, 1, 1, 2, OUTSIDE])
    cells = ViewCells(item, cluster, np.arange(1.0, 7), np.ones(6), NOISE[:6, None])
    draw = draw_of([0, 1, 0, 1], [0, 0, 1, 1])
    parts = [tally(ViewCells(*(x[item == each] for x in cells)), draw).flat() for each in (3, 8, 5)]
    assert np.sum(parts, axis=0) == pytest.approx(tally(cells, draw).flat())
    assert not parts[1].any()
    assert len(parts[0]) == len(CellSums.zeros(draw, 1).flat())


@pytest.mark.parametrize("seed", range(4))
def test_a_tiny_log_gives_figures_of_a_sane_size_or_a_reason(seed):
    rng, clusters = np.random.default_rng(seed), np.arange(8) % 4
    for _ in range(30):
        views = Views(rng.integers(8, size=6), rng.integers(2, size=6), clusters)
        try:
            found = TotalFit(views.sums(draw_of([0, 1, 0, 1]), [NOISE[:6]]), [0]).comparison(1)
        except NotEstimable:
            continue
        assert abs(found.estimate.value) < 1e4


def test_batches_keep_the_variance_of_clusters_that_are_listed_by_size():
    sizes = np.arange(5000.0)
    draw = draw_of(np.arange(5000) % 2)
    assert np.bincount(draw.batch, sizes).var() == pytest.approx(10 * sizes.var(), rel=0.2)
