"""The paper's experiments, with our figures beside its own."""
