"""The job queue: what is due, and the rq workers that run it."""
