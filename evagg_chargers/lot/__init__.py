"""Chargers, their ports and the cars at them, as booked from what the chargers say."""
