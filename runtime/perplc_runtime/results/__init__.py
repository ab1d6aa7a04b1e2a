"""From the tensors that a call returns to the weights of values."""
