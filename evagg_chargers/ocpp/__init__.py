"""OCPP itself: the link, its messages, charging profiles, and how models differ."""
