"""Plan a day, bid an hour and settle, for every kind of site. Each takes values and returns values."""
