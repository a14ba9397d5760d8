"""The page that each driver has."""
