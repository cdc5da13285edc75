"""Imports from what only the client can read: local repositories, storage trees and other clusters."""
