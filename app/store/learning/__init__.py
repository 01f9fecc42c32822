"""Jobs, policies and posteriors."""
