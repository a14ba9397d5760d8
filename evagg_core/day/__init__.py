"""Plan a day, bid an hour and settle it: the one path that live runs and backtests share."""
