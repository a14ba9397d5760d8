"""A lot's owner's questions, answered by backtests of the lot's own log."""
