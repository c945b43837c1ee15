"""Layer 2: one doubly robust score for each arm, and the responses that are made from them."""
