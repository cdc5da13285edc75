"""The router's access to PostgreSQL. All of its SQL is here, except for the migrations in schema/."""
