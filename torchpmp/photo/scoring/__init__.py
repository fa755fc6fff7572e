"""How good a kernel is, without the truth."""
