"""Who comes to a site: fleet files, charging logs and reported stays, and what is expected of them."""
