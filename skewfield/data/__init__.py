"""Reading tables, checking their columns, and the bundled data sets."""
