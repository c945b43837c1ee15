"""From effects to decisions: treatment rules, their value, and targeting curves."""
