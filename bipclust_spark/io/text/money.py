"""Currency signs and codes before or after a number, as in -$4.00, ($4.00), USD 4 and 4,00 €."""

from __future__ import annotations

import re

from bipclust_spark.io.text.marks import MINUS

# Any three capitals would also match the likes of "4 KGS", so the codes are listed.
_CODES = (
    "AED|ARS|AUD|BDT|BGN|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|HKD|HUF|IDR|ILS|INR|ISK|JPY|"
    "KES|KRW|MAD|MXN|MYR|NGN|NOK|NZD|PEN|PHP|PKR|PLN|QAR|RMB|RON|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|"
    "USD|VND|ZAR"
)
_SIGNS = "[A-Z]{0,2}[$]|[€£¥￥₹₩₽₺₪₫฿₴₦₱円元]|(?:kr|Fr|Rs|руб)[.]?|zł|Kč|Ft|Rp|RM|lei"
_CURRENCY = f"(?:{_CODES}|{_SIGNS})"
_SPACES = "[ \u00a0\u2009\u202f]*"
_SAME_AS = {"US$": "$", "USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "￥": "¥", "INR": "₹"}

# A currency at either end of a number, inside its sign or brackets. It suits Python and Java.
PATTERN = f"(?:^|(?<=^[-+({MINUS}])){_CURRENCY}{_SPACES}|{_SPACES}{_CURRENCY}(?=[-)]?$)"
_FIND = re.compile(PATTERN)


def split_currency(text: str) -> tuple[str, str | None]:
    """The amount without its currency, and that currency if there is one.

    A currency has one name: `USD 4`, `$4` and `$4 USD` all give `$`, and `$4 CAD` gives `CAD`.
    """
    found = [written.strip() for written in _FIND.findall(text)]
    if not found:
        return text, None
    names = {_SAME_AS.get(written, written) for written in found}
    if len(found) == 2 and found[0] in ("$", "¥") and found[1].isalpha():
        names = {_SAME_AS.get(found[1], found[1])}
    return _FIND.sub("", text), " and ".join(sorted(names))
