"""Live operation: what comes in and goes out, the order of a run, and what needs a person."""
