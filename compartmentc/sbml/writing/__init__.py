"""A model as SBML Level 3 Version 2, with its strata written out."""
