"""Hard limits, far above real use. docs/faults.md explains what happens past each."""

SITES = 10_000
SLOTS = 1_000_000
MESSAGE_BYTES = 16 * 2**20
NESTING = 8
# Lists and maps in one message, and the entries in all of them together.
CONTAINERS = 1_000
ENTRIES = 100_000
# Messages that nobody asked for, from one connection in one second.
UNASKED_PER_SECOND = 200
# Bytes that one connection may have sent without completing a message.
BACKLOG_BYTES = 2 * MESSAGE_BYTES
