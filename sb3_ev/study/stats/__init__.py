"""From stored curves to numbers with intervals."""
