"""The commands of `millpond`: their arguments, their help and what they print."""
