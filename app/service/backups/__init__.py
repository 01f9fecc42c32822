"""Back up all the studies, keep the nightly backups, and restore one."""
