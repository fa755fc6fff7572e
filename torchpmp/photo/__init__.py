"""What a camera's photo needs on top of the method: preprocessing, a search, and a fall-back."""
