"""What the line and the air can spare. Throughout, None is unknown, and unknown is not zero."""
