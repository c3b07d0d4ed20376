"""Parameter values at which R0 or a measure reaches a target."""
