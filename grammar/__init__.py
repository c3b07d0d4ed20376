"""The Lark grammars of model files and of regression formulas."""
