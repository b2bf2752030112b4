"""What the agent decides: which directive counts, who is admitted, who is moved, and what is owed."""
