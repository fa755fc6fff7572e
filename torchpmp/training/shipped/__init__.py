"""What rebuilds the shipped weights. Users call none of it."""
