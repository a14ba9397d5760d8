"""The market: its rules by date, what was known when, the score, and the credits."""
