"""What the coordinator keeps on disk: settings, authority, database, models and backups."""
