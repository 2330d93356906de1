"""What the user asked for: choosing its config, inspecting it, and running it without a clock."""
