"""GP nodes, the linked GP and the deep GP."""
