"""PJM: its feeds, its API and its downloads."""
