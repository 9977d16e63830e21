"""The method itself, on arrays alone. Start with `fpa.py`, then `presets.py` and `descent.py`."""
