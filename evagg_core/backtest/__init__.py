"""Many past days: naming and checking runs, working through them, and their totals."""
