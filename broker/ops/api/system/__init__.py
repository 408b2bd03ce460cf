"""The routes about the broker itself: its users, jobs, links, notices and audit trail."""
