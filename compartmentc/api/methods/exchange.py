"""Hand a model to other tools."""

from compartmentc.api.methods.base import ModelBase


class ExchangeMethods(ModelBase):
    pass
