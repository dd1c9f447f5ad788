"""The penalty and the bounds. Nothing else reads their strengths, factors or ends."""
