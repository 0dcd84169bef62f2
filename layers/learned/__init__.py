"""`LearnedTV`: its kinds of model, their networks, and checkpoints."""
