"""Running a study: in memory, or task by task into a store."""
