"""The person's own head: its boundary-element model, its MRI and the names of its regions."""
