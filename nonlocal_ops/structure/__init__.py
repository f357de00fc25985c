"""The forms that an operator lowers to. They hold its tuned code, and are tested against it."""
