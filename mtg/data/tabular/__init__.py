"""Tables: their columns as features, labels and splits."""
