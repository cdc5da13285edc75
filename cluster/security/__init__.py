"""The cluster secret, TLS, and the encryption of stored credentials."""
