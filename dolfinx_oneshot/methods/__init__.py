"""Methods that minimise a least-squares system. They see arrays and ranks, never a mesh."""
