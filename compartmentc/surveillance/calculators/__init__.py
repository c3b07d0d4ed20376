"""Small formulas that turn survey figures into a model's parameters."""
