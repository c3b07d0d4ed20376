"""Questions asked of a model, such as R0."""
