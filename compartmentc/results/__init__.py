"""What all results share: the base class, tables and the plot style."""
