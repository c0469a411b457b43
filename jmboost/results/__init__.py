"""What users get back: results, their summaries, predictions, plots and files."""
