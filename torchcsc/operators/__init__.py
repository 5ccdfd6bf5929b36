"""Linear operators, shrinkage and boundaries: functions of tensors, in 1, 2 or 3 dimensions."""
