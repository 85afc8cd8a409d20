"""Make the whole `Plan` for an image: which examples, patch sizes, passes and budgets."""
