"""The wide sampler: many short chains of informed moves, in loops of fixed length."""
