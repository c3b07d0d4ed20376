"""Measures, scenarios side by side, and the best policy."""

from compartmentc.api.methods.base import ModelBase


class PolicyMethods(ModelBase):
    pass
