"""What goes out: notices and bids, their amendments, and the webhook."""
