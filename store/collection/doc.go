// Package collection keeps lists, hashes, sets and sorted sets in the objects
// of a store transaction.
//
// A List, Hash, Set or SortedSet is a handle without state of its own, valid
// for one run of the transaction. The elements that it returns are read-only,
// and last until the collection next changes. Deleting a collection that has
// become empty is left to the caller.
//
// # Format
//
// Numbers are little-endian. An element is stored as a cell:
//
//	00..3f  bytes           a string of that length
//	40..4f  u8, bytes       a string of (tag & 0xf) << 8 | u8 bytes
//	50..6f  u8              lists: the integer ((tag - 0x50) << 8 | u8) - 4096
//	72..78  2 to 8 bytes    lists: a signed integer
//	7e      id u64, 23 B    trees: a stub, with the start of a long member
//	7f      3 × u32         a blob: its page in series 1, its length, its hash
//	80..ff                  lists: the integer tag & 0x7f
//
// A small collection is packed into its root value:
//
//	| 0 u8 | count u32 | body |
//
//	list, set   a cell for each element
//	hash        two cells for each field
//	sorted set  a leaf
//
// A large one has pages, and its root is
//
//	| 1 u8 | count u32 | bytes u64 | first hole u32 | holes u32 | body |
//
//	list        | front count u16 | back count u16 | front size u16 | front cells | back cells |
//	hash, set   | seed u64 | widest bucket u32 |
//	sorted set  | seed u64 | widest bucket u32 | top node |
//
// where bytes is the size of the cells and blobs, the tree's left aside.
// Series 0 holds
//
//	list        | position of the first cell u32 | count u16 | cells |
//	hash, set   a bucket: cells as in the packed body
//	sorted set  a bucket: for each member its cell, and a cell of | score f64 |
//	            or, if the tree has a stub for it, of | score f64 | id u64 |
//
// A key's hash is the low half of its seeded XXH3. With n buckets, and m the
// least power of two above n, it lies in bucket hash % m, or hash % (m/2) if
// there is no such bucket. The low half of an id is its member's hash.
//
// Series 1 holds blobs from page 0 upwards. The page of a freed blob is a hole,
// | next hole u32 |. From page -1 downwards lie the nodes of a sorted set:
//
//	leaf   | 0 u8     | count u8 | count × (score f64, cell) |
//	inner  | level u8 | count u8 | count × (least score f64, members u32, page u32) |
package collection
