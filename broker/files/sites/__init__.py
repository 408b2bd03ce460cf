"""The roster: its columns, its cells, and the sites that they make."""
