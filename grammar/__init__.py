"""The Lark grammar of model files."""
