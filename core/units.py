"""Units of time. A timestamp is a count of microseconds since 1970, in UTC."""

NO_TIME = -(2**63)
"""The timestamp of an event that has none."""

HOUR_SECONDS = 3600
DAY_SECONDS = 24 * HOUR_SECONDS
WEEK_SECONDS = 7 * DAY_SECONDS
YEAR_SECONDS = 31_557_600
"""A year of 365.25 days."""

# The same in microseconds, for arithmetic on timestamps.
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = HOUR_SECONDS * SECOND
DAY = DAY_SECONDS * SECOND
WEEK = WEEK_SECONDS * SECOND
YEAR = YEAR_SECONDS * SECOND
