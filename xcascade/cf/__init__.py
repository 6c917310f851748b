"""The one place that understands units, calendars, stamps and grids."""
