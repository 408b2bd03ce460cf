"""What each school delivered, and what it is owed."""
