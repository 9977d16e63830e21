"""From an analysis to a result: the model's arrays, the runs, and the write-back."""
