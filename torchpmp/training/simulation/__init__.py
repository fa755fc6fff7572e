"""Synthetic photos: scenes, shakes and a camera."""
