"""Diagrams and reports."""

from compartmentc.api.methods.base import ModelBase


class SharingMethods(ModelBase):
    pass
