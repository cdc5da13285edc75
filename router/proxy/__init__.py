"""What Git requests and API calls share in passing a request to a storage set, and its response back."""
