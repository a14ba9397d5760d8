"""What needs a person, and how they are told: problems, alerts and status."""
