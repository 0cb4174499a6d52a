"""Effects, bands and the report: functions of a model and of its inference."""
