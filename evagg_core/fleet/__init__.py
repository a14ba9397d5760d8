"""Vehicles, their response to incentives, and dispatch to each car."""
