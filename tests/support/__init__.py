"""What the tests share: the referee, its random models, and a few helpers."""
