"""How large an SBML file may be. libSBML recurses, so these are checked before it reads."""

BYTES = 20_000_000
DEPTH = 120
ELEMENTS = 500_000
ELEMENTS_IN_FORMULA = 10_000
# Once function definitions are written out.
FORMULA_CHARACTERS = 200_000
FORMULA_DEPTH = 150
STEPS = 100_000
WRITTEN_OUT_CHARACTERS = 10_000_000
ERRORS_SHOWN = 20
