"""One reader per file format. Each lists a file's arrays as `Contents` and knows nothing of fields."""
