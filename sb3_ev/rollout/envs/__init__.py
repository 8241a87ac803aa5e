"""What a VecEnv can do: wrapping, stepping, resets, seeds and masks."""
