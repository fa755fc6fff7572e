"""The kernel for a given image."""
