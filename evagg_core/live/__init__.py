"""Live operation: each step of a run, what comes in and goes out, and what needs a person."""
