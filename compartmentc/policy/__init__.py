"""Scenario comparison, cost-effectiveness and optimisation."""
