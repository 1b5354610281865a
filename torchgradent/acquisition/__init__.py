"""GradEnt, its threshold and its Pareto front, and the rival criteria."""
