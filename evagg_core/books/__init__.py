"""Load what was known from the store, for `day` to decide on, and write what it returns as rows."""
