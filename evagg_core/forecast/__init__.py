"""Forecasts of prices and of the regulation signal."""
