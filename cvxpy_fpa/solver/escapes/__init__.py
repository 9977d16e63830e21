"""Descent that gradients hide: across kinks, off saddles, and to other corners."""
