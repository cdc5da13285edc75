"""What PostgreSQL holds: names, placement and intents. All of the router's SQL is here."""
