"""Whether an array is wired as its geometry says, told from the interference in the room."""
