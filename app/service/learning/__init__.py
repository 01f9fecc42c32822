"""Which updates are due, running them, and what they have learned."""
