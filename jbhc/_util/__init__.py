"""What every package needs, and none of it about CT: errors, array shapes, limits and progress."""
