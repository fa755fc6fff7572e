"""The method's two loops, blind estimation and deconvolution, and their schedule."""
