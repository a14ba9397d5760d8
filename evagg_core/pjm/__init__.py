"""PJM: its feeds, its API, its downloads and its market rules."""
