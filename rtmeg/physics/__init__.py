"""Fields of current dipoles and multipoles."""
