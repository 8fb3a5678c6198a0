"""The groups beside real labels, planted ones and Louvain's, and what they cost."""
