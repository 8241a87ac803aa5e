"""The only code that knows an older format. It runs when a file is opened, and hands on today's format."""
