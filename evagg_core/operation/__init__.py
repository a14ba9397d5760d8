"""Planning a day, bidding an hour and settling it: the one path that live flows and backtests share."""
