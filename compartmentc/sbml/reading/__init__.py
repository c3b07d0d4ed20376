"""From an SBML file to the text of a model."""
