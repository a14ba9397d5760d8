"""What comes in from the sites: their files, read, screened and stored."""
