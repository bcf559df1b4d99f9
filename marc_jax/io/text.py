"""Text from files and arguments, made safe to show."""


def printable(text: str) -> str:
    """`text` with every control character, line breaks included, spelt out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
