"""Equilibria and thresholds."""

from compartmentc.api.methods.base import ModelBase


class StabilityMethods(ModelBase):
    pass
