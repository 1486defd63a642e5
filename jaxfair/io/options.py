"""Only `solving/files.py` calls this. It can pass the encoding itself."""


def Options(encoding: str | None) -> str | None:
    return encoding
