"""Small formulas that turn field data into a model's parameters."""
