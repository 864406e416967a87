import pytest

from bipclust_spark.study import coupon

MARKET = coupon.Coupon(2000, seed=0)


def test_the_truth_is_what_a_launch_shows_and_a_test_by_unit_overstates_it():
    buyers = MARKET.views(coupon.TEST)["unit"].unique()
    everybody = MARKET.events(coupon.TEST, dict.fromkeys(buyers, "treatment"))
    gain = (everybody["spend"].sum() - MARKET.events(coupon.TEST)["spend"].sum()) / len(buyers)
    truth = MARKET.truth()
    assert truth.true_effect == pytest.approx(gain, rel=0.15)
    assert truth.unit_level_estimate > 1.5 * truth.true_effect


def test_some_buyers_first_appear_in_the_test_which_follows_the_past():
    past, test = MARKET.views(1), MARKET.views(coupon.TEST)
    assert len(set(test["unit"]) - set(past["unit"])) == 100
    assert past["time"].max() < test["time"].min()
