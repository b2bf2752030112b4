"""What the operator is shown of a zone. Nothing here changes it."""
