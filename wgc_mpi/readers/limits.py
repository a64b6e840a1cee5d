"""Sizes past which input is refused, and the sizes in which it is read."""

MAX_COLUMNS = 100_000
MAX_FEATURES = 100_000_000
MAX_LINE_BYTES = 32 << 20
MAX_CATEGORIES = 1_000_000
MAX_NUMERIC_CLASSES = 1000

PIECE_BYTES = 32 << 20
BLOCK_BYTES = (
    4 << 20
)  # of rows read in place, so that they stay in the cache while they are checked
TEXT_CHUNK_BYTES = 4 << 20
SAMPLE_BYTES = 1 << 20
SAMPLE_ROWS = 500
