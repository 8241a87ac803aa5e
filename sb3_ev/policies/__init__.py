"""All that knows SB3's kinds of policy."""
