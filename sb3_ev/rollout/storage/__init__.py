"""What was played: whole episodes, and segments of episodes."""
