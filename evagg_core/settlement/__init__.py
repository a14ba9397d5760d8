"""What an hour did to the batteries, and what it earned."""
