"""What the tests, intervals and designs share: polynomial fits and their uncertainty."""
