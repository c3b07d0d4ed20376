"""Forecasts from a series' own past: ARIMA and VARMA, with input series."""
