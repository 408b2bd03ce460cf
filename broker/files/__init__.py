"""Settings, policies and rosters, read as people really save them."""
