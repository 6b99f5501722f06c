"""Text in files that do not state its encoding."""


def decode_text(data: bytes) -> str:
    """Decode as UTF-8, or else as Latin-1. Text in another encoding is seldom valid UTF-8."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
