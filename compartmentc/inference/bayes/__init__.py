"""Posterior sampling by ensemble MCMC, whose stages sampling.py runs, and posterior prediction."""
