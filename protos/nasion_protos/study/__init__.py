"""What a study is: its schema, its file, the built-in tasks and its protections."""
