"""Problem files, data tables and templates: from the user's files to a Problem, and back."""
