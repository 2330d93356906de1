"""Text files: decoding and splitting those of users, and writing our tables."""
