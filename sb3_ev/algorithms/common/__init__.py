"""The algorithms share SB3's life cycle, saving, arguments, recipes and schedules."""
