"""Several frames of one scene: their registration, where they agree, and their one sharp image."""
