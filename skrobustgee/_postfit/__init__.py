"""What a user asks of a fitted model, in a folder for each kind of question."""
