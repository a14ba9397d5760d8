"""Meter readings: the checks that they must pass, and the energy and power that they add up to."""
