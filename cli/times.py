"""Reads a time, as people type it."""

import re
import warnings
from datetime import datetime, timedelta

from dateutil import parser, tz
from dateutil.relativedelta import relativedelta

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest

_UNITS = {
    spelling: seconds
    for spellings, seconds in (
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
        ("w week weeks", 7 * 86400),
    )
    for spelling in spellings.split()
}
_AMOUNT = re.compile(r"(?:and )?(an? |[0-9]*\.?[0-9]+)[ .]?([a-z]+)[ ,.]*")
_DAY = re.compile(r"\b(today|yesterday)\b", re.IGNORECASE)
_CLOCK = re.compile(r"[0-9]:[0-9]{2}|[0-9] ?[ap]\.?m\b", re.IGNORECASE)
_DATE = re.compile(
    r"\A[0-9]{4}[-/][0-9]{1,2}[-/][0-9]|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE
)
_DAY_OR_MONTH_FIRST = re.compile(r"(?<!\S)[0-9]{1,2}[-/.][0-9]{1,2}\b")
_YEAR = re.compile(r"(?<![-+0-9.])[0-9]{4}")
_LONGEST = 100
_LATER = relativedelta(years=4, months=1, days=1)
_ZONE_BEFORE_OFFSET = re.compile(r"(?:UTC|GMT) ?(?=[-+][0-9])", re.IGNORECASE)
_EXAMPLES = "try '2 hours ago', 'yesterday 17:30' or '2027-01-02 09:15 +01:00'"


def parse_time(text: str, now: datetime, *, allow_future: bool = False) -> datetime:
    """A time without an offset is in the zone of `now`. It refuses what could mean two moments."""
    words = " ".join(text.split())
    try:
        if len(words) > _LONGEST:
            raise ValueError
        moment = _relative(words.lower(), now) or _absolute(words, now)
    except (ValueError, OverflowError, Warning):
        raise InvalidRequest(f"{quoted(text)} is not a time that can be read; {_EXAMPLES}") from None
    if moment.timestamp() > now.timestamp() and not allow_future:
        raise InvalidRequest(f"{quoted(text)} is {moment.isoformat(' ', 'seconds')}, which is in the future")
    return moment


def is_absolute(text: str) -> bool:
    """Whether it names the same moment whenever it is read."""
    now = local_now()
    return parse_time(text, now, allow_future=True) == parse_time(text, now + _LATER, allow_future=True)


def _relative(words: str, now: datetime) -> datetime | None:
    amounts = re.sub(r"[ .]ago\Z", "", {"now": "0s", "yesterday": "1d"}.get(words, words))
    found = _AMOUNT.findall(amounts)
    if not found or _AMOUNT.sub("", amounts) or any(unit not in _UNITS for _, unit in found):
        return None
    seconds = sum((1 if count.startswith("a") else float(count)) * _UNITS[unit] for count, unit in found)
    # By the timestamp, since the clocks may have been changed in between.
    return datetime.fromtimestamp(now.timestamp() - seconds, now.tzinfo)


def _absolute(words: str, now: datetime) -> datetime:
    if _DAY_OR_MONTH_FIRST.search(words):
        raise InvalidRequest(f"{quoted(words)} could have the day or the month first; {_EXAMPLES}")
    if not (_CLOCK.search(words) or _DATE.search(words)):
        raise ValueError
    midnight = now.replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    if (day := _DAY.search(words)) and day[1].lower() == "yesterday":
        midnight -= timedelta(days=1)
    with warnings.catch_warnings():
        # It only warns of a zone's name that it does not know.
        warnings.simplefilter("error")
        # It would read the sign of UTC+2 as POSIX does, the other way round.
        moment = parser.parse(_ZONE_BEFORE_OFFSET.sub("", _DAY.sub("", words)), default=midnight)
    if not _YEAR.search(words):
        if moment.year != midnight.year and _DATE.search(words):
            raise ValueError
        if moment.date() > now.date():
            # It takes a weekday, or a date without a year, to be the next one.
            moment -= relativedelta(years=1) if _DATE.search(words) else relativedelta(weeks=1)
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=now.tzinfo)
        if tz.datetime_ambiguous(moment) or not tz.datetime_exists(moment):
            raise InvalidRequest(f"the clocks were changed around {quoted(words)}, so give its offset too")
    return moment


def local_now() -> datetime:
    return datetime.now(tz.tzlocal())
