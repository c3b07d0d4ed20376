"""Draws from a posterior, and the forecasts that rest on them."""
