"""The steps from a log file to transitions: find the columns, parse them, resample."""
