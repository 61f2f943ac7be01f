"""What can be sampled: a traced function, a black box, its store, and the budget."""
