"""Who takes part in an event, and what each school is asked to do."""
