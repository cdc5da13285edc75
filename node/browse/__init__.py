"""Reading commits, trees and files for the API."""
