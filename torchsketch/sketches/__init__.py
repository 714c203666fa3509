"""The sketches: a file for each family, with its maths and parameters and no device code."""
