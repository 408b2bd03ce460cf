"""Administration of the store: the embedded server, backups and migrations."""
