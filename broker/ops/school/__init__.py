"""The page of each school, at /school/: plain HTML forms, with no script."""
