"""What all inverses share: source spaces, noise and whitening."""
