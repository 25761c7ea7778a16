"""Site names, which become folder names, table cells and command-line arguments."""

import unicodedata

LONGEST = 64


def name_problem(name: object) -> str | None:
    """Why this cannot name a site, or None if it can."""
    if not isinstance(name, str) or not name:
        return "a name is text in quotes, and not empty"
    if len(name) > LONGEST or len(name.encode(errors="replace")) > 200:
        return f"a name has at most {LONGEST} characters"
    if not name[0].isalnum() or name[-1] in " .":
        return "a name starts with a letter or digit, and does not end with a space or a dot"
    if not all(c.isalnum() or c in " ._-" or unicodedata.category(c) in ("Mn", "Mc") for c in name):
        return "a name holds only letters, digits, spaces, dots, hyphens and underscores"
    return None


def folder_identity(name: str) -> str:
    """Equal for two names that some file system would give the same folder."""
    return unicodedata.normalize("NFKC", name).casefold()
