"""The image for a given kernel."""
