"""Find the best policy: collocation, IPOPT and verification."""
