"""What operators see: metrics, health, the admin API and the console."""
