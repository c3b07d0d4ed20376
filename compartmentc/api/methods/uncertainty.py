"""Draws of uncertain parameters, and which of them matter."""

from compartmentc.api.methods.base import ModelBase


class UncertaintyMethods(ModelBase):
    pass
