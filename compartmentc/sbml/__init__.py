"""SBML, for exchange with other tools."""
