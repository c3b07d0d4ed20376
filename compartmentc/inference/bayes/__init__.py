"""Posterior sampling and posterior prediction."""
