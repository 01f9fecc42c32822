"""Take what phones send (reports, rewards and deliveries), and answer with decisions."""
