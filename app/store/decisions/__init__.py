"""Reports, decisions, rewards and deliveries."""
