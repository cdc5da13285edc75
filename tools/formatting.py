"""Names and counts as they appear in reports and messages."""


def printable(text: str) -> str:
    """Escape control characters. Names come from other people, and must not be able to control a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def counted(count: int, one: str, many: str) -> str:
    return f"{count} {one if count == 1 else many}"
