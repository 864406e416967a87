import pytest

from bipclust_spark.study.coupon import EFFECT, Coupon


def test_treating_every_buyer_raises_spend_by_the_stated_effect():
    market = Coupon(300, seed=0)
    units = market.history().unit
    treated, control = (
        market.outcomes(dict.fromkeys(units, arm)) for arm in ("treatment", "control")
    )
    assert list(treated.spend - control.spend) == pytest.approx([EFFECT] * 300, abs=0.011)


def test_the_covariate_is_the_spend_before_the_experiment_whatever_the_arms():
    market = Coupon(300, seed=0)
    history = market.history()
    arms = dict(zip(history.unit, ["treatment", "control"] * 150, strict=True))
    assert market.outcomes(arms).spend_before.equals(history.spend)
    assert set(market.orders(0).unit) == set(history.unit)
