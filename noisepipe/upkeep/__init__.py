"""Looking after a workspace: what needs a person, and what may be deleted."""
