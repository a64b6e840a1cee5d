"""Sizes past which input is refused, and the sizes in which it is read."""

MAX_COLUMNS = 100_000
MAX_FEATURES = 100_000_000
MAX_LINE_BYTES = 32 << 20
MAX_CATEGORIES = 50_000_000  # of one text column
MAX_WORD_LABELS = 1_000_000
MAX_NUMERIC_CLASSES = 1000
MAX_WORKBOOK_BYTES = 2 << 30  # unpacked
MAX_WORKBOOK_TEXT_BYTES = 256 << 20  # of its parts that are held in memory

PIECE_BYTES = 32 << 20
BLOCK_BYTES = 4 << 20  # of rows read in place, which stay in the cache while they are checked
TEXT_CHUNK_BYTES = 4 << 20
SAMPLE_BYTES = 1 << 20
SAMPLE_ROWS, SAMPLE_VECTORS = 500, 20
EXAMINED_CELLS = 50_000_000  # to describe a table, or to list its problems

# Features are stored sparse from this width, if at most this share can be non-zero.
SPARSE_WIDTH, SPARSE_SHARE = 200, 0.125
